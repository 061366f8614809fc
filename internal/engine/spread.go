package engine

// Routes that are slower than a host's link fill it only together, and each then holds a batch for longer
// than the base round trip allows. This file notices that, so that the window and the timers can cover it.

const (
	// spreadBatches is Measured.Spread in batches. It is fixed, since more credit lengthens the queues that it would be measured from.
	spreadBatches = 4
	// calmRetries is how long the signs of such routes are put down to sources that contended, in units of Tuning.Retry.
	calmRetries = 16
)

// observeSpread takes a sign that sprayed batches wait on their way: a source sees a
// longer round trip, and a destination sees them overtake each other. Its own link may explain either.
func (p *Peer) observeSpread(now int64) {
	d, t := &p.destinations.downlink, &p.tuning
	if p.paths.adaptive && !d.full(now, t) && (d.contendedAt == 0 || now-d.contendedAt > calmRetries*t.Retry) {
		p.paths.spreadAt = now
	}
}

// spread returns Measured.Spread. It ends when sources contend, since the further credit would then wait in the last switch port.
func (p *Peer) spread(now int64) int64 {
	if p.paths.spreadAt > max(p.destinations.downlink.contendedAt, now-windowAge) {
		return spreadBatches * p.link.BatchTime
	}
	return 0
}
