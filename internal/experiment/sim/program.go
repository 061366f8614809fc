package sim

import (
	"slices"

	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/engine"
)

// program is a host's one program, as far as it uses the direct path. It keeps streams whose paths
// are already up, and puts one flow at a time on each. Like every transport's program here, it is never late.
type program struct {
	host    *host
	link    direct.Link
	idle    map[party][]*end
	backoff map[int32]direct.Backoff // by the far host
}

// party is what the flows of one kept stream have in common.
type party struct {
	host  int32
	class engine.Class
}

func newProgram(h *host) *program {
	return &program{host: h, idle: map[party][]*end{}, backoff: map[int32]direct.Backoff{}}
}

// sendDirect sends flow i to the far program, if the terms admit it.
func (p *program) sendDirect(now int64, i int) bool {
	f := &p.host.w.flows[i]
	if f.Bytes > direct.MaxBytes {
		return false
	}
	class := classOf(f)
	c := p.take(now, party{int32(f.Dst), engine.Class{Tenant: class.Tenant, Priority: class.Priority}})
	if c == nil {
		return false
	}
	if !c.writeDirect(now, f.Bytes, class) {
		p.release(now, c)
		return false
	}
	c.flow = i
	return true
}

// take returns an idle stream to a party. There is always one more, except in the pause after a fallback.
func (p *program) take(now int64, to party) *end {
	if idle := p.idle[to]; len(idle) > 0 {
		p.idle[to] = idle[:len(idle)-1]
		return idle[len(idle)-1]
	}
	backoff := p.backoff[to.host]
	if !backoff.Allows(now) {
		return nil
	}
	src, dst := p.host, &p.host.w.hosts[to.host]
	near, far := engine.AssociateStream(now, src.Engine, address(src.id), dst.Engine, address(dst.id), 1, to.class)
	if near == nil {
		return nil
	}
	src.w.directPaths++
	route := uint16(src.w.directPaths)
	c, answerer := newEnd(src, near, route), newEnd(dst, far, route)
	c.far, answerer.far = answerer, c
	c.dialled = true
	return c
}

// release keeps a stream that has no flow, or closes it if it has lost its path.
func (p *program) release(now int64, c *end) {
	if c.open {
		p.idle[c.party()] = append(p.idle[c.party()], c)
	} else {
		c.close(now)
	}
}

// pathClosed takes the end of the path of a stream that this program dialled.
func (p *program) pathClosed(now int64, c *end, why direct.Reason) {
	to := c.party()
	backoff := p.backoff[to.host]
	backoff.Closed(now, why)
	p.backoff[to.host] = backoff
	if why == direct.Loss {
		p.host.w.directLosses++
	}
	if c.flow == noFlow {
		p.idle[to] = slices.DeleteFunc(p.idle[to], func(o *end) bool { return o == c })
		c.close(now)
	}
}
