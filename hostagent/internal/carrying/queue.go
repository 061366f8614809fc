package carrying

import (
	"context"
	"encoding/binary"
	"net/netip"

	"github.com/florianl/go-nfqueue/v2"
	"golang.org/x/sys/unix"
)

const (
	// maxQueued is how many SYNs may wait. The kernel lets further ones pass.
	maxQueued = 4096
	// headerBytes is how much of a SYN is read.
	headerBytes = 128
)

// queue is the netfilter queue in which SYNs wait for the agent's verdict.
type queue struct {
	nf     *nfqueue.Nfqueue
	marks  marks
	cancel context.CancelFunc
}

// syn is a packet in the queue. It needs one verdict.
type syn struct {
	endpoints
	seq   uint32 // the same when TCP repeats it
	uid   int    // of its socket, or -1
	id    uint32
	queue *queue
	stray bool // it was diverted, and is about to leave the host all the same
}

func openQueue(number uint16, m marks, intercept func(*syn)) (*queue, error) {
	nf, err := nfqueue.Open(&nfqueue.Config{
		NfQueue: number, MaxQueueLen: maxQueued, MaxPacketLen: headerBytes, Copymode: nfqueue.NfQnlCopyPacket,
		Flags: nfqueue.NfQaCfgFlagFailOpen | nfqueue.NfQaCfgFlagUIDGid | nfqueue.NfQaCfgFlagGSO,
	})
	if err != nil {
		return nil, err
	}
	_ = nf.Con.SetReadBuffer(maxQueued << 10) // with less, more of a burst passes as plain TCP
	ctx, cancel := context.WithCancel(context.Background())
	q := &queue{nf: nf, marks: m, cancel: cancel}
	receive := func(a nfqueue.Attribute) int {
		q.receive(a, intercept)
		return 0
	}
	// An error is an overrun, or a verdict on a packet that the kernel has since dropped.
	if err := nf.RegisterWithErrorFunc(ctx, receive, func(error) int { return 0 }); err != nil {
		q.close()
		return nil, err
	}
	return q, nil
}

func (q *queue) receive(a nfqueue.Attribute, intercept func(*syn)) {
	if a.PacketID == nil {
		return
	}
	s := &syn{uid: -1, id: *a.PacketID, queue: q, stray: a.Mark != nil && *a.Mark == q.marks.local}
	if a.UID != nil {
		s.uid = int(*a.UID)
	}
	if a.Payload != nil {
		s.endpoints, s.seq = parseSYN(*a.Payload)
	}
	if s.server.IsValid() {
		intercept(s)
	} else {
		s.pass()
	}
}

// parseSYN reads an IP packet. It returns no endpoints unless TCP's header follows the IP header.
func parseSYN(packet []byte) (_ endpoints, seq uint32) {
	var addrs []byte
	var size int
	switch {
	case len(packet) >= 20 && packet[0]>>4 == 4 && packet[9] == unix.IPPROTO_TCP:
		addrs, size = packet[12:20], int(packet[0]&0xf)*4
	case len(packet) >= 40 && packet[0]>>4 == 6 && packet[6] == unix.IPPROTO_TCP:
		addrs, size = packet[8:40], 40
	}
	if addrs == nil || len(packet) < size+8 {
		return endpoints{}, 0
	}
	from, _ := netip.AddrFromSlice(addrs[:len(addrs)/2])
	to, _ := netip.AddrFromSlice(addrs[len(addrs)/2:])
	return endpoints{
		netip.AddrPortFrom(from, binary.BigEndian.Uint16(packet[size:])),
		netip.AddrPortFrom(to, binary.BigEndian.Uint16(packet[size+2:])),
	}, binary.BigEndian.Uint32(packet[size+4:])
}

// pass lets the SYN go on as plain TCP.
func (s *syn) pass() {
	if s.stray {
		s.verdict(nfqueue.NfAccept, nfqueue.WithMark(0))
	} else {
		s.verdict(nfqueue.NfAccept)
	}
}

// divert sends it to the agent's listener.
func (s *syn) divert() { s.verdict(nfqueue.NfAccept, nfqueue.WithMark(s.queue.marks.local)) }

// refuse has the rules answer it with a reset.
func (s *syn) refuse() { s.verdict(nfqueue.NfRepeat, nfqueue.WithMark(s.queue.marks.refuse)) }

func (s *syn) drop() { s.verdict(nfqueue.NfDrop) }

func (s *syn) verdict(verdict int, options ...nfqueue.VerdictOption) {
	_ = s.queue.nf.SetVerdictWithOption(s.id, verdict, options...) // TCP repeats a SYN that is lost
}

func (q *queue) close() {
	q.cancel()
	q.nf.Close()
}
