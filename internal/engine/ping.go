package engine

import "github.com/phost-transport/phost/wire"

// This file puts a peer's samples, echoes and reports in packets, and takes them out.

// controlPath returns the path for a control packet.
func (p *Peer) controlPath(now int64, repeated bool) uint8 {
	i := p.paths.forControl(now, repeated)
	p.servePaths(now)
	return i
}

// servePaths arranges for the pings and timers that the paths need.
func (p *Peer) servePaths(now int64) {
	ps := &p.paths
	if ps.probesDue || ps.echoAt <= now {
		p.touch()
	} else {
		p.e.wake(&p.timer, ps.echoAt)
	}
	if p.count > 0 {
		p.e.wake(&p.timer, max(ps.searchAt, now+1)) // Poll may already have run its timers
	}
}

// sampleData asks for the echo of a batch that is about to be sent.
func (p *Peer) sampleData(now int64, out *Out) {
	pkt := &out.Packet
	s := sample{level: pkt.Level, full: int(pkt.Length)+p.e.p.StateSize >= p.mss, backlog: max(p.sources.sentUntil-now, 0)}
	pkt.Sample = p.paths.ask(now, out.Path, s)
	pkt.Flags |= flagIf(p.paths.delayed(), wire.FlagDelayed)
	p.servePaths(now)
}

// sampleProbe asks for the echo of a repeated RTS, which may be the first packet on its path for long.
func (p *Peer) sampleProbe(now int64, out *Out) {
	if p.paths.adaptive {
		out.Packet.Sample = p.paths.ask(now, out.Path, sample{control: out.Level == 0, level: out.Level})
		p.servePaths(now)
	}
}

// finishControl puts this host's report, the oldest waiting echo, and in a token now and then a sample.
func (p *Peer) finishControl(now int64, out *Out) {
	ps, pkt := &p.paths, &out.Packet
	if pkt.Type == wire.Token && now >= ps.ctlAt && (ps.adaptive || pkt.Flags&wire.FlagFin == 0) {
		pkt.Sample = ps.ask(now, out.Path, sample{control: true})
		if ps.ctlAt = now + p.tuning.Retry; !ps.adaptive {
			ps.ctlAt += 3 * p.tuning.Retry // each echo costs a Ping, and there is no path to judge
		}
	}
	pkt.Echo, pkt.Report = ps.takeEcho(now), p.report()
	p.offered = int(pkt.Report.Free)
	p.servePaths(now)
}

// sendProbe sends a Ping that the peer answers at once.
func (p *Peer) sendProbe(now int64, out *Out, i uint8) {
	p.address(out, wire.Ping, i)
	pkt := &out.Packet
	pkt.Flags, pkt.Sample, pkt.Report = wire.FlagProbe, p.paths.replace(now, i, sample{control: true}), p.report()
	p.servePaths(now)
}

// sendEcho sends a Ping for the sake of its echo. A probe may mean that this host's packets
// are the ones being lost, so the answer to it takes another path, and samples that.
func (p *Peer) sendEcho(now int64, out *Out) {
	ps := &p.paths
	if ps.echoes.peek().probed && len(ps.all) > 1 {
		p.address(out, wire.Ping, ps.another(now))
		out.Packet.Sample = ps.ask(now, out.Path, sample{control: true})
	} else {
		p.address(out, wire.Ping, ps.forControl(now, false))
	}
	p.finishControl(now, out)
}

func (p *Peer) pollPaths(now int64, out *Out) bool {
	if p.paths.echoAt <= now {
		p.sendEcho(now, out)
		return true
	}
	i, due := p.paths.nextProbe()
	if due {
		p.sendProbe(now, out, i)
	}
	return due
}

// receivePathNews handles the sample, the echo and the report that a packet may carry.
func (p *Peer) receivePathNews(now int64, in *In) {
	e, ps, pkt := p.e, &p.paths, &in.Packet
	if pkt.Sample.Seq == 0 && pkt.Type == wire.Data {
		return
	}
	p.receiveReport(now, pkt.Report)
	ps.receiveSample(now, in)
	full := p.destinations.downlink.full(now, &p.tuning)
	if s, rtt := ps.receiveEcho(now, now-in.Waited, pkt.Echo, full); rtt > 0 {
		if full && s.control {
			p.destinations.drain(now, s.sentAt, rtt-ps.rtt.least-p.tuning.Noise/2, &e.p)
		}
		if !s.control && ps.rtt.smooth-ps.rtt.least > p.link.BatchTime {
			p.observeSpread(now)
		}
		if s.full {
			p.fullPacketArrived(now)
		}
		if ps.rtt.measured() && p.OnLink() {
			e.observeRTT(e.p.dataRTT(ps.rtt.base))
		}
	}
	p.retune(now)
	p.servePaths(now)
}
