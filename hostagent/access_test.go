package hostagent

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/seal"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

func TestPeersOutsideThePrefixesAreIgnored(t *testing.T) {
	hosts := loopback(t, Config{Peers: []string{"127.0.0.2/31"}}, Config{}, Config{}, Config{PeerTimeout: 200 * time.Millisecond})
	guarded, friend, outsider := hosts[0], hosts[1], hosts[3]
	sent := guarded.record()
	guarded.listen(80)
	wantError(t, outsider.send(guarded.address(80), nil), wire.CodeNoAnswer)
	wantError(t, guarded.send(outsider.address(80), nil), wire.CodeDenied)
	if guarded.wantDrops("denied"); len(sent()) > 0 {
		t.Error("the agent sent the outsider something")
	}
	transfer(friend, guarded, 1000)
}

func TestUnprovenAddressGetsLittleMoreThanItSent(t *testing.T) {
	keys, err := seal.Parse(keyA)
	testkit.Check(t, err)
	hello := wire.Packet{Type: wire.Hello, Epoch: 7, MSS: 1000, Window: 1 << 30, Free: 1 << 30}
	request := wire.Packet{Type: wire.RTS, Flags: wire.FlagOpen | wire.FlagProbe, Stream: 1, Port: 80, Need: 1 << 30}
	padded := func(h wire.Header, size int) []byte { return append(h.Append(nil), make([]byte, size)...) }
	questions := [][]byte{
		datagram(wire.Header{}, hello),
		datagram(wire.Header{}, slices.Repeat([]wire.Packet{hello}, 20)...),
		datagram(wire.Header{Epoch: 1}, wire.Packet{Type: wire.Ping}),
		datagram(wire.Header{Epoch: 2}, request),
		keys.SealLone(wire.Header{Seal: seal.KindLone, KeyID: keys.ID()}.Append(nil), hello.Append(nil), nil), // a recorded one
		padded(wire.Header{Seal: seal.KindChannel, KeyID: keys.ID(), Epoch: 3}, seal.Overhead+1),
		padded(wire.Header{Seal: seal.KindLone}, 1),
		padded(wire.Header{Seal: seal.KindProbe}, seal.ProbeSize),
		padded(wire.Header{Seal: seal.KindMismatch}, 1),
	}
	for _, h := range loopback(t, Config{PeerTimeout: 100 * time.Millisecond}, Config{PeerTimeout: 100 * time.Millisecond, KeyFile: keyFile(t, keyA)}) {
		h.listen(80)
		answered := 0
		for _, question := range questions {
			sent := h.record()
			h.inject("127.0.0.9", question)
			eventually(t, "the agent has forgotten the sender", func() bool { return h.status(false).Load.Peers == 0 })
			if answers := sent(); len(answers) > 1 || len(slices.Concat(answers...)) > 2*len(question) {
				t.Errorf("%x was answered with %x", question, answers)
			} else {
				answered += len(answers)
			}
		}
		if answered == 0 {
			t.Error("no question was answered, so nothing was tested")
		}
	}
}

func TestForgedHellosKeepNoRealPeerOut(t *testing.T) {
	a, b := pair(t, Config{})
	var hellos [][]byte
	for epoch := range uint64(5000) {
		hellos = append(hellos, datagram(wire.Header{}, wire.Packet{Type: wire.Hello, Epoch: 1 + epoch, MSS: 1000}))
	}
	b.inject(a.config.Listen, hellos...)
	if peers := b.status(false).Load.Peers; peers > 4096 {
		t.Errorf("the agent remembers %d of them", peers)
	}
	transfer(a, b, 1000)
}

// asUser calls f on a thread that has a user and a group, and no other groups.
func asUser(t *testing.T, uid, gid int, f func() error) error {
	become := func(call uintptr, id int) unix.Errno {
		_, _, errno := unix.RawSyscall(call, ^uintptr(0), uintptr(id), ^uintptr(0)) // unlike the library's, for this thread alone
		return errno
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer become(unix.SYS_SETRESGID, os.Getegid())
	defer become(unix.SYS_SETRESUID, os.Geteuid())
	if become(unix.SYS_SETRESGID, gid) != 0 || become(unix.SYS_SETRESUID, uid) != 0 {
		testkit.Skip(t, "only root can act as another user")
	}
	return f()
}

// shared starts two agents whose sockets are open to a group.
func shared(t *testing.T, c Config) (a, b *host) {
	if os.Geteuid() != 0 {
		testkit.Skip(t, "only root can give a file to any group")
	}
	c.SocketGroup = "54321"
	a, b = pair(t, c)
	for _, h := range []*host{a, b} {
		testkit.Check(t, os.Chmod(filepath.Dir(h.config.Socket), 0o755))
	}
	return a, b
}

func TestSocketIsClosedToOtherUsersUnlessTheyAreInItsGroup(t *testing.T) {
	defer unix.Umask(unix.Umask(0))
	open, _ := shared(t, Config{})
	closed, _ := pair(t, Config{})
	testkit.Check(t, os.Chmod(filepath.Dir(closed.config.Socket), 0o755))
	for _, c := range []struct {
		h    *host
		gid  int
		want error
	}{{closed, os.Getegid(), fs.ErrPermission}, {open, 54322, fs.ErrPermission}, {open, 54321, nil}} {
		wantError(t, asUser(t, 50001, c.gid, func() error {
			_, err := c.h.client.Status(t.Context())
			return err
		}), c.want)
	}
}

func TestSocketOfALiveAgentOrAFileIsLeftAlone(t *testing.T) {
	a, b := pair(t, Config{})
	file, stale := testkit.SocketPath(t), testkit.SocketPath(t)
	testkit.Check(t, os.WriteFile(file, []byte("precious"), 0o600))
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: stale})
	testkit.Check(t, err)
	dead.SetUnlinkOnClose(false)
	dead.Close()
	third := Config{Listen: "127.0.0.3", Port: a.config.Port, Logger: a.config.Logger}
	for path, want := range map[string]string{a.config.Socket: "another agent", file: "not a socket"} {
		third.Socket = path
		if _, err := Start(third); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got the error %v, want %q", err, want)
		}
	}
	third.Socket = stale
	transfer(start(t, nil, third), a, 1)
	transfer(a, b, 1)
}

func TestUsersKeepToTheirTenantAndPriority(t *testing.T) {
	a, b := shared(t, Config{Users: map[string]User{"50001": {Tenant: "batch", MaxPriority: new(2)}, "*": {MaxPriority: new(5)}}})
	arrived := b.tap()
	b.listen(9000)
	for _, c := range []struct {
		uid, priority int
		tenant, want  string // "denied", or the tenant on the wire
	}{
		{50001, 2, "", "batch"}, {50001, 0, "batch", "batch"}, {50001, 3, "", "denied"}, {50001, 0, "search", "denied"},
		{50002, 5, "search", "search"}, {50002, 6, "", "denied"},
	} {
		for _, late := range []bool{false, true} { // in Dial, or only in Announce
			options := []client.Option{client.WithPriority(c.priority), client.WithTenant(c.tenant)}
			err := asUser(t, c.uid, 54321, func() error {
				user := &client.Client{Socket: a.config.Socket}
				if !late {
					return user.Send(t.Context(), b.address(9000), testkit.Payload(10), options...)
				}
				conn, err := user.Dial(t.Context(), b.address(9000))
				testkit.Check(t, errors.Join(err, bounded(t, conn).AnnounceWith(10, options...)))
				_, err = conn.Write(testkit.Payload(10))
				return errors.Join(err, conn.Flush(t.Context()))
			})
			if c.want == "denied" {
				wantError(t, err, wire.CodeDenied)
				continue
			}
			testkit.Check(t, err)
			if p := arrived(wire.Data)[0]; p.Tenant != wire.TenantID(c.want) || int(p.Priority) != c.priority {
				t.Errorf("%+v: the flow has tenant %d and priority %d", c, p.Tenant, p.Priority)
			}
		}
	}
}

func TestReplyKeepsToTheListenersRule(t *testing.T) {
	hosts := loopback(t, Config{}, Config{Users: map[string]User{"*": {Tenant: "batch", MaxPriority: new(1)}}})
	arrived := hosts[0].tap()
	from, to := connect(hosts[0], hosts[1], client.WithPriority(7), client.WithTenant("search"))
	testkit.Check(t, carry(to, from, testkit.Payload(10), true))
	if p := arrived(wire.Data)[0]; p.Tenant != wire.TenantID("batch") || p.Priority != 1 {
		t.Errorf("the reply has tenant %d and priority %d", p.Tenant, p.Priority)
	}
}

func TestTicketIsOnlyForTheListenersUser(t *testing.T) {
	a, b := shared(t, Config{})
	listener := openPlain(t, b, 'L', `{"version":1,"port":9000}`)
	listener.expect('k')
	a.dial(b.address(9000))
	ticket := listener.expect('i')["ticket"]
	_ = asUser(t, 50001, 54321, func() error {
		openPlain(t, b, 'A', `{"version":1,"ticket":%q}`, ticket).expectError(wire.CodeProtocol)
		return nil
	})
	openPlain(t, b, 'A', `{"version":1,"ticket":%q}`, ticket).expect('k')
}

// rogue is a client that writes to its shared memory as it likes.
type rogue struct {
	*shm.End
	socket *net.UnixConn
	fd     int
}

func newRogue(t *testing.T, h *host) rogue { return newRogueOf(t, h, 2) }

// newRogueOf claims a revision of the local protocol. It never reads its socket.
func newRogueOf(t *testing.T, h *host, revision int) rogue {
	socket := openPlain(t, h, 'M', `{"version":1,"revision":%d}`, revision).Conn.(*net.UnixConn)
	control := make([]byte, unix.CmsgSpace(4))
	_, _, _, _, err := socket.ReadMsgUnix(make([]byte, 100), control)
	testkit.Check(t, err)
	messages, err := unix.ParseSocketControlMessage(control)
	testkit.Check(t, err)
	fds, err := unix.ParseUnixRights(&messages[0])
	testkit.Check(t, err)
	memory, err := shm.Map(fds[0])
	testkit.Check(t, err)
	t.Cleanup(func() {
		memory.Release()
		for _, fd := range fds {
			unix.Close(fd)
		}
	})
	return rogue{memory.ClientEnd(), socket, fds[0]}
}

func (r rogue) say(ops ...shm.Op) {
	for _, op := range ops {
		r.Push(op)
	}
	r.Publish(true)
	_, _ = r.socket.Write([]byte{0})
}

func TestClientThatBreaksTheProtocolHarmsOnlyItself(t *testing.T) {
	a, b := pair(t, Config{})
	from, to := connect(a, b)
	l := b.listen(80)
	dial := shm.Op{Kind: shm.OpDial, ID: 1, Addr: b.ip().As16(), Port: 80}
	write := shm.Op{Kind: shm.OpWrite, ID: 1, N: 100}
	ops := func(ops ...shm.Op) func(rogue) { return func(r rogue) { r.say(ops...) } }
	for name, offend := range map[string]func(rogue){
		"an unknown op":          ops(shm.Op{Kind: 40}),
		"an id in use":           ops(dial),
		"bytes outside its area": ops(shm.Op{Kind: shm.OpWrite, ID: 1, At: shm.AreaBlocks*shm.BlockSize - 1, N: 2}),
		"more than the buffer":   ops(shm.Op{Kind: shm.OpWrite, ID: 1, N: 2 * shm.StreamBuffer}),
		"a read of nothing":      ops(shm.Op{Kind: shm.OpRead, ID: 1, N: 1}),
		"noise": func(r rogue) {
			noise := make([]byte, 2<<20)
			_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
			_, err := unix.Pwrite(r.fd, noise, 0)
			testkit.Check(t, err)
			_, _ = r.socket.Write([]byte{0})
		},
	} {
		r := newRogue(t, a)
		r.say(dial, write)
		victim := accept(t, l)
		if unix.Ftruncate(r.fd, 0) == nil {
			t.Fatal("a client can shrink the memory under the agent")
		}
		offend(r)
		if _, err := io.Copy(io.Discard, r.socket); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("%s: the client was not dropped", name)
		}
		_, err := io.ReadAll(victim)
		wantError(t, err, wire.CodeAborted)
	}
	testkit.Check(t, carry(from, to, testkit.Payload(1e6), true))
	a.wantLogged("broke the protocol", 1)
	a.wantAsleep()
}

func TestClientCannotNameAnothersStreamOrListener(t *testing.T) {
	a, b := pair(t, Config{})
	l := a.listen(80)
	from, to := connect(a, b)
	r := newRogue(t, a)
	for id := range uint64(20) {
		r.say(shm.Op{Kind: shm.OpWrite, ID: id, N: 10}, shm.Op{Kind: shm.OpAbort, ID: id}, shm.Op{Kind: shm.OpUnlisten, ID: id})
	}
	r.say(shm.Op{Kind: shm.OpListen, ID: 1, Port: 80})
	var answer shm.Op
	eventually(t, "the agent answers", func() bool { return r.Pop(&answer) })
	wantError(t, answer.Code, wire.CodePortInUse)
	testkit.Check(t, errors.Join(carry(from, to, testkit.Payload(1000), false), b.send(a.address(80), testkit.Payload(10))))
	if got, err := io.ReadAll(accept(t, l)); err != nil || !bytes.Equal(got, testkit.Payload(10)) {
		t.Fatalf("the listener got %x: %v", got, err)
	}
}
