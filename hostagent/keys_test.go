package hostagent

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/phost-transport/phost/internal/seal"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

const (
	keyA = "phost-key-1:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="
	keyB = "phost-key-1:BBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBA="
)

// keyFile returns the path of a file with these keys, or "" for none.
func keyFile(t testing.TB, keys ...string) string {
	if len(keys) == 0 {
		return ""
	}
	path := filepath.Join(t.TempDir(), "key")
	testkit.Check(t, os.WriteFile(path, []byte(strings.Join(keys, "\n")), 0o600))
	return path
}

func (h *host) useKeys(keys ...string) {
	h.config.KeyFile = keyFile(h.t, keys...)
	testkit.Check(h.t, h.Reload(h.config))
}

func TestKeyHidesThePayload(t *testing.T) {
	for _, keys := range [][]string{nil, {keyA}} {
		a, b := pair(t, Config{KeyFile: keyFile(t, keys...)})
		sent := a.record()
		transfer(a, b, 100)
		if visible := bytes.Contains(bytes.Join(sent(), nil), testkit.Payload(100)); visible != (keys == nil) {
			t.Errorf("with %d keys, the payload is visible: %v", len(keys), visible)
		}
		for _, b := range sent() {
			if h, _ := wire.ParseHeader(b); (h.Seal == seal.KindClear) != (keys == nil) {
				t.Errorf("with %d keys, a datagram has the header %+v", len(keys), h)
			}
		}
		a.wantLogged("trusts its network", 1-len(keys))
		a.wantLogged(keyA[12:], 0)
	}
}

func TestKeysRotateUnderAFlow(t *testing.T) {
	a, b := pair(t, Config{KeyFile: keyFile(t, keyA)})
	from, to := connect(a, b)
	data := testkit.Payload(1 << 20)
	for _, keys := range [][]string{{keyA, keyB}, {keyB, keyA}, {keyB}} {
		for _, h := range []*host{a, b} {
			_, err := from.Write(data)
			testkit.Check(t, err)
			h.useKeys(keys...)
			got := make([]byte, len(data))
			if _, err := io.ReadFull(to, got); err != nil || !bytes.Equal(got, data) {
				t.Fatalf("the bytes differ: %v", err)
			}
			transfer(b, a, 1000)
		}
	}
	if drops := a.counted().Drops["key"] + b.counted().Drops["key"]; drops > 0 {
		t.Errorf("%d datagrams could not be opened", drops)
	}
}

func TestReplayDeliversNothing(t *testing.T) {
	for _, keys := range [][]string{nil, {keyA}} {
		a, b := pair(t, Config{KeyFile: keyFile(t, keys...)})
		sent := a.record()
		transfer(a, b, 20e3)
		settle(a, b)
		old := sent()
		listener := b.listen(9000)
		b.inject(a.config.Listen, old...)
		if keys != nil {
			b.wantDrops("replay")
		}
		listener.Close() // or it would listen again by itself, and might take the port first
		restarted := b.restart()
		restarted.listen(9000)
		restarted.inject(a.config.Listen, old...)
		restarted.inject(a.config.Listen, old...)
		if before, after := b.counted().StreamsAccepted, restarted.counted().StreamsAccepted; before != 1 || after != 0 {
			t.Errorf("with %d keys, one stream arrived %d times, and %d after a restart", len(keys), before, after)
		}
	}
}

func TestEveryAlteredByteIsRefused(t *testing.T) {
	a, b := pair(t, Config{KeyFile: keyFile(t, keyA)})
	transfer(a, b, 1)
	settle(a, b)
	b.listen(9000)
	b.intercept(dropAll)
	a.intercept(dropAll)
	sent := a.record()
	retries := a.counted().RTSRetries
	a.dial(b.address(9000))
	eventually(t, "the stream's first datagram is kept back", func() bool { return a.counted().RTSRetries > retries })
	genuine := sent()
	for _, datagram := range genuine {
		var altered [][]byte
		for i := range datagram {
			altered = append(altered, bytes.Clone(datagram))
			altered[i][i] ^= 1
		}
		b.inject(a.config.Listen, altered...)
	}
	if b.counted().StreamsAccepted != 1 {
		t.Error("an altered datagram opened a stream")
	}
	if b.inject(a.config.Listen, genuine...); b.counted().StreamsAccepted != 2 {
		t.Error("the genuine datagram did not")
	}
}

func TestKeyMismatchShowsAtBothEnds(t *testing.T) {
	for name, keys := range map[string][2][]string{
		"different":                {{keyA}, {keyB}},
		"the dialler has none":     {nil, {keyA}},
		"the listener has none":    {{keyA}, nil},
		"the answer has a new key": {{keyA}, {keyB, keyA}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hosts := loopback(t, Config{KeyFile: keyFile(t, keys[0]...), PeerTimeout: 500 * time.Millisecond}, Config{KeyFile: keyFile(t, keys[1]...)})
			a, b := hosts[0], hosts[1]
			b.listen(9000)
			wantError(t, a.send(b.address(9000), testkit.Payload(10)), wire.CodeKey)
			for i, h := range hosts {
				if got := h.status(false).KeyMismatch; got != hosts[1-i].config.Listen {
					t.Errorf("the status of %s reports a key mismatch with %q", h.config.Listen, got)
				}
				h.wantLogged("check --key-file", 1)
				h.wantDrops("key")
			}
		})
	}
}

func TestBotchedRotationIsNamed(t *testing.T) {
	a, b := pair(t, Config{KeyFile: keyFile(t, keyA), PeerTimeout: 500 * time.Millisecond})
	from, to := connect(a, b)
	a.useKeys(keyB)
	_, errA := io.ReadAll(from)
	_, errB := io.ReadAll(to)
	wantError(t, errA, wire.CodeKey)
	wantError(t, errB, wire.CodeKey)

	// Once that is long past, a host that is down is no longer reported as having another key.
	b.crash()
	time.Sleep(500 * time.Millisecond)
	wantError(t, a.send(b.address(9000), nil), wire.CodeNoAnswer)
}

func TestKeyFileThatOthersCanReadIsRefused(t *testing.T) {
	a, b := pair(t, Config{KeyFile: keyFile(t, keyA)})
	open := a.config
	open.KeyFile = keyFile(t, keyB)
	testkit.Check(t, os.Chmod(open.KeyFile, 0o640))
	_, startErr := Start(open)
	for _, err := range []error{startErr, a.Reload(open)} {
		if err == nil || !strings.Contains(err.Error(), "chmod 600") {
			t.Errorf("got the error %v", err)
		}
	}
	if open.KeyFile = ""; a.Reload(open) == nil {
		t.Error("a reload turned encryption off")
	}
	transfer(a, b, 1000)
}
