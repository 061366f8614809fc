package statusview

import (
	"fmt"

	"github.com/phost-transport/phost/internal/status"
)

// directText describes the direct path of an agent that has one. The shares are
// of the bytes since an earlier status, and the counts are since the agent started.
func directText(before, now *status.Status) string {
	d, earlier := now.Direct, before.Direct
	if !d.Enabled {
		return "off"
	}
	if earlier == nil {
		earlier = &status.Direct{}
	}
	b, c := &before.Counters, &now.Counters
	out := percent(growth(earlier.SentBytes, d.SentBytes), growth(status.Sum(b.SentBytes), status.Sum(c.SentBytes)))
	in := percent(growth(earlier.ReceivedBytes, d.ReceivedBytes), growth(status.Sum(b.ReceivedBytes), status.Sum(c.ReceivedBytes)))
	return fmt.Sprintf("%d open; %s of bytes out, %s in; fallbacks: %s", d.Open, out, in, reasonsText(d.Fallbacks))
}

// percent tells a small share from none, since one long flow outweighs thousands of calls.
func percent(part, whole uint64) string {
	share := 100 * float64(part) / float64(max(whole, 1))
	if share > 0 && share < 1 {
		return "<1%"
	}
	return fmt.Sprintf("%.0f%%", share)
}
