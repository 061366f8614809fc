package engine

import (
	"time"

	"github.com/phost-transport/phost/dscp"
	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/scheduler"
)

const (
	// maxSlack keeps the bytes that wait in hosts within a processor's caches.
	maxSlack = 2 << 20
	// firstSlack is the most slack before any traffic has shown that the last switch port takes more.
	firstSlack = 256 << 10
	// cheapSlack is how much may be added to the slack for safety, since nearly any switch can hold it.
	cheapSlack = 32 << 10
	// maxWindow bounds the window on a very long path.
	maxWindow = 16 << 20
	// maxMargin bounds what timers allow for queues, beyond a few packets. Those do not grow with a path's length.
	maxMargin = int64(time.Millisecond)
	// maxFree bounds a flow's free tokens.
	maxFree = 128 << 10
	// minRun is the fewest packets that a token covers. A token for each
	// packet would take 3% of the link, or more.
	minRun = 4
	// targetPackets is the queue that a core may hold for each link that feeds it, beyond three round trips. With less, it would often idle.
	targetPackets = 21
	// shortFlow is the longest flow whose time is mostly waiting, for a round trip or for its turn.
	shortFlow = 100_000
)

func newParams(l Link, tune func(Link, Measured) Tuning) Params {
	return Params{
		Link: l, Tuning: tune(l, Measured{RTT: l.RTT, Lateness: l.Jitter, Queue: firstSlack}), tune: tune,
		IdleReset: int64(10 * time.Millisecond),
		Policy:    scheduler.SRPT{},
		Unsized:   dscp.NewLadder(dscp.Levels, dscp.DefaultThresholds(dscp.Levels)),
		Paths:     1,

		HelloTimeout: int64(3 * time.Second),
		PeerTimeout:  int64(10 * time.Second),
	}
}

// tuneCommon sets what the paper leaves open.
func tuneCommon(l Link, m Measured) Tuning {
	margin := min(2*m.RTT, maxMargin+8*l.packetTime())
	return Tuning{
		Burst:    m.Lateness,
		Retry:    2*m.RTT + margin + 8*l.packetTime() + 4*m.Lateness + 4*l.BatchTime,
		AckDelay: 2*margin + 2*m.Lateness + 4*l.BatchTime,
	}
}

// Paper returns pHost as its authors ran it: a token for each packet, tokens
// that expire in silence, and two data priorities. On a real host the times
// are stretched by its lateness.
func Paper(l Link) Params {
	p := newParams(l, tunePaper)
	p.TokenGap = 40
	p.Sized = dscp.Ladder{Top: 1, Thresholds: []int64{int64(p.FreeBytes) + 1}}
	return p
}

func tunePaper(l Link, m Measured) Tuning {
	p, t := tuneCommon(l, m), l.packetTime()
	longer := max(m.RTT-2*l.RTT-8*t, 0) // the paper's fixed window would starve a path that is far longer than expected
	p.Run, p.Batch = l.MSS-l.StateSize, l.MSS-l.StateSize
	p.FreeBytes = 8 * l.MSS
	p.Window = 9*l.MSS + min(l.packets(m.Lateness), 64*l.MSS) + min(l.packets(longer), maxSlack)
	p.Budget, p.AckBytes = 1<<30, 1<<20
	p.TokenLife = 3*t/2 + m.Lateness
	p.Downgrade = 25*t + 4*m.Lateness + longer
	p.Reissue = 9*t + 4*m.Lateness + longer
	p.Reorder = 25*t + 8*m.Lateness + 2*longer
	return p
}

// Default returns pHost with what later transports added to it.
func Default(l Link) Params {
	p := newParams(l, tuneDefault)
	p.Notify, p.ChargeFree, p.Backup, p.Congestion, p.Adaptive = true, true, true, true, true
	p.Short = shortFlow
	p.Sized = dscp.NewLadder(dscp.Levels, dscp.DefaultThresholds(dscp.Levels))
	p.Starve, p.Lift = 200*l.RTT+100*l.packetTime(), 0.05
	return p
}

// tuneDefault gives a flow credit for a round trip, and slack for as long as its two hosts
// may be late. Slack that is not needed ends up in a switch's queue when two flows meet there.
func tuneDefault(l Link, m Measured) Tuning {
	p, t := tuneCommon(l, m), l.packetTime()
	pipe := min(l.packets(m.RTT), maxWindow) + (4+minRun)*l.MSS
	batch := l.packets(max(m.Lateness/2, l.BatchTime))
	need := l.packets(m.Lateness) + 2*batch
	p.Slack = min(need+min(need, cheapSlack)+l.packets(m.Spread), m.Queue, max(maxSlack-pipe, pipe/4))
	p.Window = pipe + p.Slack
	p.Budget = 2*p.Window + 8*l.MSS
	if l.Buffer > 0 && p.Budget > l.Buffer {
		p.Budget = max(l.Buffer, 4*l.MSS)
		p.Window = min(p.Window, p.Budget/2)
	}
	batch = max(min(batch, p.Window/4/l.MSS*l.MSS), l.MSS)
	p.Run = max(minRun*l.MSS/batch, 1) * (batch - l.StateSize) // whole batches
	p.Batch = min(batch, l.MaxBatch) - l.StateSize
	p.TokenLead = 2 * pacing.Time(l.Rate, p.Run)
	p.FreeBytes = min(l.packets(m.RTT)+min(l.packets(2*m.Lateness+l.BatchTime), p.Slack)+6*l.MSS, maxFree)
	p.FreeLead = min(l.packets(m.RTT/2)+3*l.MSS-l.StateSize, maxFree/2)
	p.AckBytes = p.FreeBytes
	p.Lead = m.Lateness
	p.Noise = 4*t + 2*pacing.Time(l.Rate, p.Batch) + m.Lateness
	p.Target = p.Noise + 3*m.RTT + targetPackets*t + m.Spread
	p.Downgrade = 2*m.RTT + 4*t + 6*m.Lateness + m.Spread
	p.Reissue = p.Downgrade
	p.TokenLife = 16 * p.Downgrade
	p.Reorder = pacing.Time(l.Rate, p.Budget) + 4*m.Lateness + 4*l.BatchTime
	return p
}

// SetQueues fits both ladders to switch ports with 2 to 8 queues. Flows of
// unknown size get the given thresholds, of which there are fewer than queues,
// or the default ones if none is given. Flows of known size keep the profile's, if those fit.
func (p *Params) SetQueues(queues int, thresholds []int64) {
	if len(thresholds) == 0 {
		thresholds = dscp.DefaultThresholds(queues)
	}
	p.Unsized = dscp.NewLadder(queues, thresholds)
	if int(p.Sized.Top)+len(p.Sized.Thresholds) >= queues {
		p.Sized = dscp.NewLadder(queues, dscp.DefaultThresholds(queues))
	}
}
