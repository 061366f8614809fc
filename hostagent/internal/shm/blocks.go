package shm

import (
	"math/bits"
	"sort"
)

// Pool hands out the blocks of one side's area. The lowest free one goes first,
// so few pages are touched and a stream's blocks tend to lie side by side.
type Pool struct {
	area  []byte
	words []word
	full  int // words before this one have no free block
	used  int
}

// word has a bit for each of 64 blocks.
type word struct {
	taken    uint64
	resident uint64 // its pages may have been touched
	stale    uint64 // it has stayed free since Trim last looked
}

// Used returns the bytes in blocks that are handed out.
func (p *Pool) Used() int { return p.used * BlockSize }

func (p *Pool) take() (block uint32, ok bool) {
	if p.used == AreaBlocks {
		return 0, false
	}
	for p.full < len(p.words) && ^p.words[p.full].taken == 0 {
		p.full++
	}
	if p.full == len(p.words) {
		p.words = append(p.words, word{})
	}
	w := &p.words[p.full]
	bit := bits.TrailingZeros64(^w.taken)
	w.taken |= 1 << bit
	w.resident |= 1 << bit
	w.stale &^= 1 << bit
	p.used++
	return uint32(p.full*64 + bit), true
}

func (p *Pool) give(block uint32) {
	p.words[block/64].taken &^= 1 << (block % 64)
	p.full, p.used = min(p.full, int(block/64)), p.used-1
}

// Table holds a window of a stream's bytes in a Pool's blocks.
type Table struct {
	first  int64    // the stream offset of blocks[head], in blocks
	blocks []uint32 // block number plus one; 0 for a hole
	head   int
	held   int
}

// Held returns the bytes in the table's blocks.
func (t *Table) Held() int { return t.held * BlockSize }

// Slice returns the storage from a stream offset to the end of its block, and
// where that is in the area. It takes the block if need be, and returns nil if
// the pool has none.
func (t *Table) Slice(p *Pool, offset int64) (b []byte, at uint32) {
	i := t.index(offset)
	if t.blocks[i] == 0 {
		block, ok := p.take()
		if !ok {
			return nil, 0
		}
		t.blocks[i] = block + 1
		t.held++
	}
	at = (t.blocks[i]-1)*BlockSize + uint32(offset%BlockSize)
	return p.area[at : t.blocks[i]*BlockSize], at
}

// index returns the place in blocks for a stream offset.
func (t *Table) index(offset int64) int {
	i := t.head + int(offset/BlockSize-t.first)
	if i >= len(t.blocks) {
		i = t.grow(i)
	}
	return i
}

func (t *Table) grow(i int) int {
	if t.head > len(t.blocks)/2 {
		t.blocks, i, t.head = t.blocks[:copy(t.blocks, t.blocks[t.head:])], i-t.head, 0
	}
	for i >= len(t.blocks) {
		t.blocks = append(t.blocks, 0)
	}
	return i
}

// Free returns the blocks that lie wholly before a stream offset.
func (t *Table) Free(p *Pool, offset int64) {
	if n := offset/BlockSize - t.first; n > 0 {
		t.release(p, int(min(n, int64(len(t.blocks)-t.head))))
		t.first += n
	}
}

// Clear returns every block. The table may be used again from offset on.
func (t *Table) Clear(p *Pool, offset int64) {
	t.release(p, len(t.blocks)-t.head)
	t.first = offset / BlockSize
}

func (t *Table) release(p *Pool, n int) {
	for _, block := range t.blocks[t.head:][:n] {
		if block != 0 {
			p.give(block - 1)
			t.held--
		}
	}
	if t.head += n; t.head == len(t.blocks) {
		t.blocks, t.head = t.blocks[:0], 0
	}
}

// Extents is a window of a stream's bytes that lie in the other side's area.
type Extents struct {
	list []extent
	head int
	end  int64
}

type extent struct {
	end  int64 // stream offset
	data []byte
}

// End returns the stream offset after the last byte.
func (x *Extents) End() int64 { return x.end }

// Len returns the number of pieces.
func (x *Extents) Len() int { return len(x.list) - x.head }

// Append adds bytes at the end.
func (x *Extents) Append(b []byte) {
	x.end += int64(len(b))
	if x.Len() > 0 {
		last := &x.list[len(x.list)-1]
		if n := len(last.data); cap(last.data) >= n+len(b) && &last.data[:n+1][n] == &b[0] {
			last.data, last.end = last.data[:n+len(b)], x.end
			return
		}
	}
	if len(x.list) == cap(x.list) && x.head > len(x.list)/2 {
		x.list, x.head = x.list[:copy(x.list, x.list[x.head:])], 0
	}
	x.list = append(x.list, extent{x.end, b})
}

// SkipTo forgets all, and has the next bytes start at a later offset.
func (x *Extents) SkipTo(offset int64) { x.list, x.head, x.end = x.list[:0], 0, offset }

// At returns the bytes from a stream offset within the window to the end of their piece.
func (x *Extents) At(offset int64) []byte {
	list := x.list[x.head:]
	e := &list[0]
	if e.end <= offset {
		e = &list[sort.Search(len(list), func(i int) bool { return list[i].end > offset })]
	}
	return e.data[len(e.data)-int(e.end-offset):]
}

// Drop forgets the pieces that lie wholly before a stream offset.
func (x *Extents) Drop(offset int64) {
	for x.Len() > 0 && x.list[x.head].end <= offset {
		x.head++
	}
	if x.Len() == 0 {
		x.list, x.head = x.list[:0], 0
	}
}
