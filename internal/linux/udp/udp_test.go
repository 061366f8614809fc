package udp

import (
	"bytes"
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/test/testkit"
)

func listen(t *testing.T, on *lab.Host, o Options) (c *Conn) {
	o.Port = 7470
	testkit.Do(t, on, func() (err error) {
		c, err = Listen(o)
		return err
	})
	t.Cleanup(c.Close)
	return c
}

// receive returns the next datagrams, each as a message of its own.
func receive(t *testing.T, c *Conn, count int) (datagrams []Message) {
	for deadline := time.Now().Add(10 * time.Second); len(datagrams) < count; time.Sleep(100 * time.Microsecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%d of %d datagrams came", len(datagrams), count)
		}
		messages, _ := c.Receive()
		for _, m := range messages {
			for m.Data = range slices.Chunk(bytes.Clone(m.Data), cmp.Or(m.Segment, len(m.Data))) {
				datagrams = append(datagrams, m)
			}
		}
	}
	return datagrams
}

func TestBatchArrivesWithItsAddressesAndClass(t *testing.T) {
	l := testkit.NewLab(t, lab.Pair())
	a, b := l.Hosts[0], l.Hosts[1]
	data := make([]byte, 2500)
	for i := range data {
		data[i] = byte(i % 251)
	}
	for name, c := range map[string]struct{ bindA, bindB, from, to netip.Addr }{
		"IPv4":            {a.Addr, b.Addr, a.Addr, b.Addr},
		"IPv6":            {a.Addr6, b.Addr6, a.Addr6, b.Addr6},
		"IPv4 wildcard":   {netip.IPv4Unspecified(), netip.IPv4Unspecified(), a.Addr, b.Addr},
		"IPv4 dual stack": {from: a.Addr, to: b.Addr},
		"IPv6 dual stack": {from: a.Addr6, to: b.Addr6},
	} {
		for coalescing, suffix := range map[bool]string{true: "", false: " with no coalescing"} {
			t.Run(name+suffix, func(t *testing.T) {
				sender, receiver := listen(t, a, Options{Addr: c.bindA, Offload: true}), listen(t, b, Options{Addr: c.bindB, Offload: coalescing})
				if _, err := sender.Send([]Message{{Data: data, Segment: 1000, Remote: c.to, Local: c.from, TOS: 0xba}}); err != nil {
					t.Fatal(err)
				}
				for i, m := range receive(t, receiver, 3) {
					if !bytes.Equal(m.Data, data[i*1000:min(i*1000+1000, len(data))]) || m.Remote != c.from || m.Local != c.to || m.TOS != 0xba || m.Port != 7470 {
						t.Errorf("datagram %d: %d bytes from %v:%d to %v with class %#x", i, len(m.Data), m.Remote, m.Port, m.Local, m.TOS)
					}
				}
				if most, err := sender.MaxDatagram(c.to); err != nil || most != 1500-HeaderSize(c.to) {
					t.Errorf("the path carries %d bytes: %v", most, err)
				}
			})
		}
	}
}

func TestEachPathHasItsOwnPort(t *testing.T) {
	l := testkit.NewLab(t, lab.Pair())
	sender, receiver := listen(t, l.Hosts[0], Options{Paths: 4}), listen(t, l.Hosts[1], Options{})
	var messages []Message
	for i := range 2 * SendBatch {
		messages = append(messages, Message{Data: []byte{byte(max(i-SendBatch, 0) % 4)}, Remote: l.Hosts[1].Addr})
		messages[i].Path = messages[i].Data[0]
	}
	if sent, err := sender.Send(messages); sent != len(messages) || err != nil {
		t.Fatalf("sent %d: %v", sent, err)
	}
	paths := map[uint16]byte{7470: 0}
	for _, m := range receive(t, receiver, len(messages)) {
		if path, known := paths[m.Port]; known && path != m.Data[0] {
			t.Fatalf("paths %d and %d share port %d", path, m.Data[0], m.Port)
		}
		paths[m.Port] = m.Data[0]
	}
	if len(paths) != 4 {
		t.Errorf("the ports are %v", paths)
	}
}

func TestSendStopsAtAMessageThatWouldBeFragmented(t *testing.T) {
	l := testkit.NewLab(t, lab.Pair())
	sender := listen(t, l.Hosts[0], Options{})
	for _, to := range []netip.Addr{l.Hosts[1].Addr, l.Hosts[1].Addr6} {
		fits := Message{Data: make([]byte, 1500-HeaderSize(to)), Remote: to}
		if sent, err := sender.Send([]Message{fits, {Data: append(fits.Data, 0), Remote: to}, fits}); sent != 1 || !errors.Is(err, unix.EMSGSIZE) {
			t.Errorf("sent %d to %v: %v", sent, to, err)
		}
	}
}

func TestOverflowIsCounted(t *testing.T) {
	l := testkit.NewLab(t, lab.Pair())
	sender, receiver := listen(t, l.Hosts[0], Options{}), listen(t, l.Hosts[1], Options{Buffer: 16 << 10})
	if _, err := sender.Send(slices.Repeat([]Message{{Data: make([]byte, 1000), Remote: l.Hosts[1].Addr}}, 100)); err != nil {
		t.Fatal(err)
	}
	if size, drops := receiver.ReceiveBuffer(), receiver.Drops(); size != 16<<10 || drops == 0 || drops >= 100 {
		t.Errorf("a buffer of %d bytes dropped %d of 100 datagrams", size, drops)
	}
}

func TestPollerReportsItsTimerAndDescriptors(t *testing.T) {
	for _, dedicated := range []bool{false, true} {
		p, err := NewPoller(dedicated)
		fd, fdErr := unix.Eventfd(1, unix.EFD_CLOEXEC)
		if err := errors.Join(err, fdErr); err != nil {
			t.Fatal(err)
		}
		next := func() int32 {
			for {
				if events := p.Wait(); len(events) > 0 {
					return events[0].Fd
				}
			}
		}
		for _, d := range []time.Duration{0, time.Millisecond, 2 * hotWait} {
			p.SetTimer(int64(time.Hour))
			start := time.Now()
			if p.SetTimer(int64(d)); next() != TimerID || time.Since(start) < d || len(p.Check()) > 0 {
				t.Errorf("a timer of %v fired early, or twice", d)
			}
		}
		if err := p.Add(fd, 7); err != nil || next() != 7 {
			t.Errorf("a readable descriptor was not reported: %v", err)
		}
		if p.Remove(fd); len(p.Check()) > 0 {
			t.Error("a descriptor was reported after its removal")
		}
		unix.Close(fd)
		p.Close()
	}
}

func TestMessageSaysHowLongItWaited(t *testing.T) {
	l := testkit.NewLab(t, lab.Pair())
	sender, receiver := listen(t, l.Hosts[0], Options{}), listen(t, l.Hosts[1], Options{})
	const pause = 20 * time.Millisecond
	for range 100 { // the kernel turns its timestamps on a little after it is asked to
		start := time.Now()
		_, err := sender.Send([]Message{{Data: []byte{1}, Remote: l.Hosts[1].Addr}})
		testkit.Check(t, err)
		time.Sleep(pause)
		if waited := time.Duration(receive(t, receiver, 1)[0].Waited); waited >= pause/2 && waited <= time.Since(start) {
			return
		}
	}
	t.Errorf("no message was seen to wait for %v", pause)
}
