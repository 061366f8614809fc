package wire

// Every packet starts with its type and level, its flags, and the 16-bit size
// of the whole packet. A receiver skips types that it does not know, and
// bytes after the fields that it knows, so later versions can add both.
const (
	prefixSize = 4
	// DataSize is what a Data packet adds to its payload.
	DataSize = prefixSize + 16
	// StateSize is what the source's state adds to a Data packet.
	StateSize  = 41
	echoSize   = 9
	reportSize = 12
	placeSize  = 8

	// maxOffset keeps sums of offsets and lengths from overflowing.
	maxOffset = 1 << 60
)

var fixedSizes = [...]int{
	Data:    DataSize,
	RTS:     DataSize + StateSize,
	Token:   prefixSize + 44 + echoSize,
	Reset:   prefixSize + 17,
	Ping:    prefixSize + echoSize,
	Hello:   prefixSize + 18,
	Welcome: prefixSize + 18,
	Gone:    prefixSize + 16,
	Offer:   prefixSize + 47,
}

// EncodedSize returns the number of bytes that Append adds.
func (p *Packet) EncodedSize() int {
	if p.Type == Data && p.Flags&FlagState != 0 {
		return DataSize + StateSize
	}
	size := fixedSizes[p.Type]
	if p.reports() {
		size += reportSize
	}
	if p.Place != 0 && p.takesPlace() {
		size += placeSize
	}
	return size
}

// takesPlace reports whether the packet has all that comes before a Place.
func (p *Packet) takesPlace() bool { return p.Type == Gone || p.Type == Welcome && p.reports() }

func (t Type) takesReport() bool { return t == Token || t == Ping || t == Hello || t == Welcome }

func (p *Packet) reports() bool { return p.Report != Report{} && p.Type.takesReport() }

// Append appends the encoded packet to b. After a Data packet the caller
// must append Length bytes of payload.
func (p *Packet) Append(b []byte) []byte {
	size := p.EncodedSize()
	if p.Type == Data {
		size += int(p.Length)
	}
	b = append(b, byte(p.Type)<<3|p.Level&7, byte(p.Flags), byte(size>>8), byte(size))
	switch p.Type {
	case Data, RTS:
		b = be.AppendUint64(be.AppendUint64(b, p.Stream), uint64(p.Offset))
		if p.Type == RTS || p.Flags&FlagState != 0 {
			b = p.appendState(b)
		}
	case Token:
		b = p.appendEcho(p.appendToken(b))
	case Reset:
		b = be.AppendUint64(be.AppendUint64(b, p.Stream), uint64(p.Offset))
		b = append(b, byte(p.Code))
	case Ping:
		b = p.appendEcho(b)
	case Hello, Welcome:
		b = be.AppendUint32(be.AppendUint32(be.AppendUint64(b, p.Epoch), p.Window), p.Free)
		b = be.AppendUint16(b, p.MSS)
	case Gone:
		b = be.AppendUint64(be.AppendUint64(b, p.Epoch), uint64(p.Memory))
	case Offer:
		b = be.AppendUint16(be.AppendUint32(be.AppendUint64(b, p.Stream), p.Seq), p.Port)
		b = append(append(b, byte(p.Code)), p.Secret[:]...)
	}
	if r := p.Report; p.reports() {
		b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, r.Rate), r.Lateness), r.Free)
	}
	if p.Place != 0 && p.takesPlace() {
		b = be.AppendUint64(b, p.Place)
	}
	return b
}

func (p *Packet) appendState(b []byte) []byte {
	b = be.AppendUint64(b, uint64(p.Credit))
	b = be.AppendUint64(b, uint64(p.Size))
	b = be.AppendUint64(b, uint64(p.Deadline))
	b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, p.Need), p.Seq), p.Tenant)
	return append(be.AppendUint16(b, p.Port), p.Priority, p.Sample.Path, p.Sample.Seq)
}

func (p *Packet) appendToken(b []byte) []byte {
	b = be.AppendUint64(be.AppendUint64(b, p.Stream), uint64(p.Offset))
	b = be.AppendUint64(be.AppendUint64(b, uint64(p.Credit)), uint64(p.Ack))
	return be.AppendUint32(be.AppendUint32(be.AppendUint32(b, p.Room), p.Hold), uint32(p.Length))
}

func (p *Packet) appendEcho(b []byte) []byte {
	var marked byte
	if p.Echo.Marked {
		marked = 1
	}
	b = append(b, p.Sample.Path, p.Sample.Seq, p.Echo.Path, p.Echo.Seq, marked)
	return be.AppendUint32(b, p.Echo.Hold)
}

// Parse reads the first packet of b into p, and returns a Data packet's
// payload and the bytes after the packet. For padding and for a type that
// this version does not know, p.Type is 0.
func (p *Packet) Parse(b []byte) (payload, rest []byte, err error) {
	*p = Packet{}
	if len(b) > 0 && b[0] == 0 {
		return nil, nil, nil
	}
	if len(b) < prefixSize || len(b) < int(be.Uint16(b[2:])) {
		return nil, nil, ErrTruncated
	}
	size, kind := int(be.Uint16(b[2:])), Type(b[0]>>3)
	if size < prefixSize {
		return nil, nil, ErrMalformed
	}
	if kind < Data || kind > Offer {
		return nil, b[size:], nil
	}
	p.Type, p.Level, p.Flags = kind, b[0]&7, Flags(b[1])
	fixed := p.EncodedSize()
	if size < fixed {
		return nil, nil, ErrMalformed
	}
	if kind == Data {
		payload, p.Length = b[fixed:size], int32(size-fixed)
	}
	p.parseFields(b[prefixSize:fixed])
	if r := b[fixed:size]; len(r) >= reportSize && kind.takesReport() {
		p.Report = Report{be.Uint32(r), be.Uint32(r[4:]), be.Uint32(r[8:])}
	}
	if p.takesPlace() && size >= p.EncodedSize()+placeSize {
		p.Place = be.Uint64(b[p.EncodedSize():])
	}
	if uint64(p.Offset|p.Credit|p.Size|p.Deadline|p.Ack|p.Memory) >= maxOffset || p.Length < 0 || p.Priority > 7 {
		return nil, nil, ErrMalformed
	}
	return payload, b[size:], nil
}

func (p *Packet) parseFields(b []byte) {
	if p.Type <= Reset {
		p.Stream, p.Offset, b = be.Uint64(b), int64(be.Uint64(b[8:])), b[16:]
	}
	switch p.Type {
	case Data, RTS:
		if len(b) > 0 {
			p.parseState(b)
		}
	case Token:
		p.Credit, p.Ack = int64(be.Uint64(b)), int64(be.Uint64(b[8:]))
		p.Room, p.Hold, p.Length = be.Uint32(b[16:]), be.Uint32(b[20:]), int32(be.Uint32(b[24:]))
		p.parseEcho(b[28:])
	case Reset:
		p.Code = Code(b[0])
	case Ping:
		p.parseEcho(b)
	case Hello, Welcome:
		p.Epoch, p.Window, p.Free, p.MSS = be.Uint64(b), be.Uint32(b[8:]), be.Uint32(b[12:]), be.Uint16(b[16:])
	case Gone:
		p.Epoch, p.Memory = be.Uint64(b), int64(be.Uint64(b[8:]))
	case Offer:
		p.Stream, p.Seq, p.Port = be.Uint64(b), be.Uint32(b[8:]), be.Uint16(b[12:])
		p.Code, p.Secret = Code(b[14]), [32]byte(b[15:])
	}
}

func (p *Packet) parseState(b []byte) {
	p.Flags |= FlagState
	p.Credit, p.Size, p.Deadline = int64(be.Uint64(b)), int64(be.Uint64(b[8:])), int64(be.Uint64(b[16:]))
	p.Need, p.Seq, p.Tenant = be.Uint32(b[24:]), be.Uint32(b[28:]), be.Uint32(b[32:])
	p.Port, p.Priority, p.Sample = be.Uint16(b[36:]), b[38], Sample{b[39], b[40]}
}

func (p *Packet) parseEcho(b []byte) {
	p.Sample = Sample{b[0], b[1]}
	p.Echo = Echo{Sample{b[2], b[3]}, b[4] != 0, be.Uint32(b[5:])}
}
