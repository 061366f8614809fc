package linuxhost

import "testing"

func TestBatchSuitsTheLinkAndTheBuffer(t *testing.T) {
	const stock, large = 2 * 212_992, 4 << 20
	one := Host{Rate: 1e9, MTU: 1500}.Link().MaxBatch
	for _, c := range []struct {
		name     string
		host     Host
		messages int
	}{
		{"slow link", Host{Rate: 10e9, Buffer: large}, 1},
		{"fast link", Host{Rate: 100e9, Buffer: large}, BatchMessages},
		{"fast link, no limit", Host{Rate: 100e9}, BatchMessages},
		{"fast link, stock buffers", Host{Rate: 100e9, Buffer: stock}, 1},
		{"fast link, middling buffers", Host{Rate: 100e9, Buffer: 1 << 20}, 2},
	} {
		c.host.MTU = 1500
		if l := c.host.Link(); l.MaxBatch != c.messages*one || l.FullBatches != (c.messages > 1) {
			t.Errorf("%s: batches of %d bytes (full: %v), want %d messages of %d", c.name, l.MaxBatch, l.FullBatches, c.messages, one)
		}
	}
	if l := (Host{Rate: 1e9, MTU: 1500, Buffer: stock}).Loopback(); l.MaxBatch != one {
		t.Errorf("batches of %d bytes within a host with stock buffers, want %d", l.MaxBatch, one)
	}
}
