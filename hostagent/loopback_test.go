package hostagent

import (
	"net"
	"sync"
	"testing"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/test/testkit"
)

func (h *host) wantPeersOnLink(want int) {
	h.t.Helper()
	h.loop.Lock()
	defer h.loop.Unlock()
	got := 0
	for peer := range h.loop.engine.Peers() {
		if peer.OnLink() {
			got++
		}
	}
	if got != want {
		h.t.Errorf("%d associations are paced for the link, want %d", got, want)
	}
}

func TestEveryAddressOfTheHostIsWithinIt(t *testing.T) {
	on := testkit.NewLab(t, lab.Options{Hosts: 2}).Hosts[0]
	h := start(t, on, Config{KeyFile: keyFile(t, keyA)})
	l := h.listen(80)
	for _, addr := range []string{"127.0.0.1", "127.0.0.9", "::1", on.Addr.String(), on.Addr6.String()} {
		from := h.dial(net.JoinHostPort(addr, "80"))
		testkit.Check(t, carry(from, accept(t, l), testkit.Payload(1e6), true))
		h.wantPeersOnLink(0)
	}
}

func TestFlowsWithinAHostShareStockBuffersWithTheLinksAndOutlastAReload(t *testing.T) {
	holdBuffers(t, stockBuffer)
	for _, config := range []Config{{}, {KeyFile: keyFile(t, keyA), Workers: 2}, {DisableOffload: true}, {Profile: "paper"}} {
		config.LinkRate, config.MTU = "1gbit", 1500
		a, b := pair(t, config)
		var reload sync.WaitGroup
		reload.Go(func() {
			eventually(t, "the flows are under way", func() bool { return a.counted().TokensIssued > 10 })
			changed := a.config
			changed.Policy = "fair"
			if err := a.Reload(changed); err != nil {
				t.Error(err)
			}
		})
		incast([]*host{a, a, a, a, a, a, b}, a, 100, 100e3, 2e6)
		reload.Wait()
		settle(a, b)
		a.wantPeersOnLink(1)
	}
}
