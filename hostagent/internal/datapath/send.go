package datapath

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/engine/linuxhost"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/seal"
	"github.com/phost-transport/phost/wire"
)

const (
	// MaxBatchMessages is the most messages of full size that one of the engine's batches may fill.
	MaxBatchMessages = linuxhost.BatchMessages
	// flushBytes is how much is packed before it is sent. It stays in the processor's cache.
	flushBytes = 192 << 10
	// sendBufferSize leaves room for one more batch after flushBytes, even in the smallest packets.
	sendBufferSize = flushBytes + 4*MaxBatchMessages*udp.MaxMessage
)

// sender holds what the engine wants sent, until it goes to the kernel at once.
type sender struct {
	packer
	next     engine.Out
	messages []udp.Message
	notes    []note            // on each message
	silent   []*engine.Peer    // were sent to, and have long not answered
	task     func(message int) // sealAndSend, bound once so that a turn allocates nothing
}

type note struct {
	peer   *engine.Peer
	lone   wire.Type // of the packet, if it belongs to no association
	sealer seal.Sealer
	err    error
}

// Send sends some of what is due, and reports whether there may be more.
func (d *Path) Send() (more bool) {
	o := &d.out
	if d.Deadline() <= d.clock.Now {
		d.sendBlocked()
	}
	for room := d.regulate(); !more && d.engine.Poll(d.clock.Now, &o.next); {
		d.pack(&o.next)
		more = len(o.buffer) >= room || len(o.messages) >= udp.SendBatch
	}
	d.endMessage()
	if len(d.blocked.messages) == 0 && d.workers.worthwhile(len(o.buffer)) {
		d.workers.run(len(o.messages), d.out.task)
	} else {
		d.sealAndSendAll()
	}
	more = d.settle() || more
	clear(o.notes)
	clear(o.silent)
	o.buffer, o.messages, o.notes, o.silent = o.buffer[:0], o.messages[:0], o.notes[:0], o.silent[:0]
	return more
}

func (d *Path) sealAndSendAll() {
	o := &d.out
	for i := range o.messages {
		o.notes[i].sealer.Seal(o.messages[i].Data, o.messages[i].Segment, wire.HeaderSize)
	}
	full := len(d.blocked.messages) > 0
	for i := 0; i < len(o.messages); i++ {
		if full {
			o.notes[i].err = unix.EAGAIN
			continue
		}
		sent, err := d.Socket.Send(o.messages[i:])
		if i += sent; err != nil {
			o.notes[i].err, full = err, errors.Is(err, unix.EAGAIN)
		}
	}
}

func (d *Path) sealAndSend(i int) {
	m, n := &d.out.messages[i], &d.out.notes[i]
	n.sealer.Seal(m.Data, m.Segment, wire.HeaderSize)
	n.err = d.Socket.SendOne(m)
}

// settle acts on what became of each message, and reports whether the engine may have more to do.
func (d *Path) settle() (failed bool) {
	o, now := &d.out, d.clock.Now
	for i := range o.notes {
		m, n := &o.messages[i], &o.notes[i]
		switch {
		case n.err == nil && n.peer != nil && !n.peer.OnLink(): // it left at once, which says nothing of the link's queue
		case n.err == nil:
			d.queue.add(m.Path, len(m.Data))
		case errors.Is(n.err, unix.EAGAIN):
			d.block(*m, *n)
			n.err = nil
		default:
			n.err, failed = d.sendFailed(m, *n, n.err), true
		}
		if n.lone == wire.Hello {
			n.peer.HelloSent(now, n.err == nil)
		}
	}
	for i := 0; failed && i < len(o.notes); i++ {
		peer := o.notes[i].peer
		left := func(n note) bool { return n.peer == peer && n.err == nil }
		if peer != nil && o.notes[i].lone == 0 && !slices.ContainsFunc(o.notes, left) {
			peer.Refused(now)
		}
	}
	for _, peer := range o.silent {
		d.askWhySilent(peer)
	}
	return failed
}

// sendFailed adapts to a path that takes no batches, or only smaller packets. Any other failure
// is a loss, which the protocol repairs in its own time. It is returned if it means
// that this host will not send to the peer, and nothing of the message has left.
func (d *Path) sendFailed(m *udp.Message, n note, err error) error {
	if n.lone != 0 || !errors.Is(err, unix.EMSGSIZE) && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EIO) {
		return d.lose(m, err)
	}
	most, routeErr := d.Socket.MaxDatagram(m.Remote)
	switch {
	case routeErr == nil && most < min(m.Segment, len(m.Data)):
		if mss := most - wire.HeaderSize - wire.DataSize - d.set.SealOverhead(); mss < n.peer.MSS() {
			n.peer.ShrinkMSS(d.clock.Now, mss)
			d.logFallback(m, "smaller packets", err)
		}
		d.counters.drops[dropSend]++
		return nil
	case len(m.Data) > m.Segment:
		return d.sendUnbatched(m, n, err)
	}
	return d.lose(m, err)
}

// sendUnbatched sends a batch's datagrams one by one, and all later ones to the peer if that helps.
func (d *Path) sendUnbatched(m *udp.Message, n note, batchErr error) error {
	single := *m
	for rest := m.Data; len(rest) > 0; rest = rest[len(single.Data):] {
		single.Data = rest[:min(len(rest), m.Segment)]
		switch err := d.sendOne(&single); {
		case errors.Is(err, unix.EAGAIN):
			d.block(single, n)
		case err != nil && len(rest) == len(m.Data):
			return d.lose(m, err)
		case err != nil:
			_ = d.lose(&single, err) // others have left
		}
	}
	if !n.peer.Unbatched() {
		n.peer.StopBatching(d.clock.Now)
		d.logFallback(m, "one packet at a time", batchErr)
	}
	return nil
}

func (d *Path) sendOne(m *udp.Message) error {
	_, err := d.Socket.Send([]udp.Message{*m})
	if err == nil {
		d.queue.add(m.Path, len(m.Data))
	}
	return err
}

// sendAlone sends an answer to an unauthenticated sender, which will ask again if it is lost.
func (d *Path) sendAlone(m udp.Message) {
	if err := d.sendOne(&m); err != nil {
		_ = d.lose(&m, err)
	}
}

// lose counts a message that was not sent. It returns the error, unless that is only a shortage.
func (d *Path) lose(m *udp.Message, err error) error {
	d.counters.drops[dropSend]++
	if log := d.log.Limited("could not send a packet, and took it for lost"); log != nil {
		log("peer", m.Remote, "error", err)
	}
	if errors.Is(err, unix.ENOBUFS) || errors.Is(err, unix.ENOMEM) || errors.Is(err, unix.EAGAIN) {
		return nil
	}
	d.explain(m.Remote, wire.CodeUnreachable)
	return err
}

func (d *Path) logFallback(m *udp.Message, to string, err error) {
	if log := d.log.Limited("a send failed, so the agent falls back"); log != nil {
		log("peer", m.Remote, "to", to, "error", err)
	}
}
