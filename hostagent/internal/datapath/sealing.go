package datapath

import (
	"cmp"
	"net/netip"

	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/seal"
	"github.com/phost-transport/phost/wire"
)

// isLone reports whether packets of a type belong to no association.
func isLone(t wire.Type) bool { return sealKind(t) != seal.KindChannel }

func sealKind(t wire.Type) uint8 {
	switch t {
	case wire.Hello, wire.Welcome:
		return seal.KindLone
	case wire.Gone:
		return seal.KindGone
	}
	return seal.KindChannel
}

// sealContext ties a Gone to its sender. Any agent with the key will say that
// it does not know an epoch, and that must not pass for another's word.
func sealContext(kind uint8, sender netip.Addr) []byte {
	if kind == seal.KindGone {
		return sender.AsSlice()
	}
	return nil
}

func channelOf(peer *engine.Peer) *seal.Channel {
	if peer.User == nil {
		peer.User = seal.NewChannel(peer.Epochs())
	}
	return peer.User.(*seal.Channel)
}

// open returns the packets of a datagram, or nil if it has none that can be trusted.
func (d *Path) open(m *udp.Message, h wire.Header, datagram []byte) (plain []byte) {
	keys, err := d.set.Keys, seal.ErrKey
	switch {
	case h.Seal == seal.KindClear && keys == nil:
		return datagram[wire.HeaderSize:]
	case h.Seal == seal.KindProbe:
		d.receiveProbe(m, h, datagram)
		return nil
	case h.Seal == seal.KindMismatch:
		d.drop(dropKey, m.Remote)
		return nil
	case h.Seal > seal.KindGone:
		err = wire.ErrMalformed
	case h.Seal == seal.KindClear || keys == nil || !keys.Has(h.KeyID):
	case h.Seal == seal.KindChannel:
		plain, err = d.openChannel(m, h, datagram)
	case !d.opens.allowed(d.clock.Now, m.Remote) && !d.awaitsWelcome(h.Epoch):
		d.drop(dropOpenLimit, m.Remote)
		return nil
	default:
		plain, err = keys.OpenLone(h.KeyID, datagram[:wire.HeaderSize], datagram[wire.HeaderSize:], sealContext(h.Seal, m.Remote))
		d.opens.record(d.clock.Now, m.Remote, err == nil)
	}
	if err != nil {
		reason := reasonFor(err)
		if d.drop(reason, m.Remote); reason == dropKey {
			d.answerMismatch(m)
		}
	}
	return plain
}

// awaitsWelcome reports whether an epoch is that of a Hello which has had no answer. Only its receiver can know it.
func (d *Path) awaitsWelcome(epoch uint64) bool {
	peer := d.engine.Peer(epoch)
	if peer == nil {
		return false
	}
	_, remote := peer.Epochs()
	return remote == 0
}

func (d *Path) openChannel(m *udp.Message, h wire.Header, datagram []byte) ([]byte, error) {
	peer := d.engine.Peer(h.Epoch)
	if peer == nil {
		if len(datagram) > wire.HeaderSize+seal.Overhead {
			d.answerUnknownEpoch(m, h.Epoch)
			return nil, nil
		}
		return nil, wire.ErrTruncated
	}
	if _, remote := peer.Epochs(); remote == 0 {
		return nil, seal.ErrKey
	}
	if d.in.opened.Holds(channelOf(peer), datagram) {
		return d.in.opened.Take()
	}
	if d.in.plain == nil {
		d.in.plain = make([]byte, 0, 1<<16)
	}
	start := len(d.in.plain)
	plain, err := channelOf(peer).Open(d.in.plain, d.set.Keys, h.KeyID, datagram, wire.HeaderSize)
	if err != nil {
		return nil, err
	}
	d.in.plain = plain
	return plain[start:], nil
}

// decryptAhead has the workers decrypt the messages, and reports whether it did.
func (d *Path) decryptAhead(messages []udp.Message) bool {
	size := 0
	for i := range messages {
		size += len(messages[i].Data)
	}
	if d.set.Keys == nil || !d.workers.worthwhile(size) {
		return false
	}
	for i := range messages {
		if i == len(d.in.ahead) {
			d.in.ahead = append(d.in.ahead, seal.Ahead{})
		}
		m, ahead := &messages[i], &d.in.ahead[i]
		ahead.Reset()
		if h, err := wire.ParseHeader(m.Data); err == nil && h.Seal == seal.KindChannel {
			if peer := d.engine.Peer(h.Epoch); peer != nil && peer.User != nil {
				channelOf(peer).Prepare(ahead, d.set.Keys, h.KeyID, m.Data, cmp.Or(m.Segment, len(m.Data)), wire.HeaderSize)
			}
		}
	}
	d.workers.run(len(messages), d.in.task)
	return true
}
