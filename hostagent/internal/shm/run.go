package shm

import (
	"math"
	"math/bits"
	"unsafe"
)

// runBlocks is the length of a Run.
const runBlocks = 32

// Run is blocks that lie side by side and belong to no Table, so that one read can fill them.
type Run struct {
	first uint32
	left  uint32 // a bit for each block that no Table has adopted
}

// TakeRun returns a Run and its storage, which is nil if the pool has none.
func (p *Pool) TakeRun() (Run, []byte) {
	for first := p.full * 64; first < AreaBlocks; first += runBlocks {
		if first/64 == len(p.words) {
			p.words = append(p.words, word{})
		}
		if w, mask := &p.words[first/64], uint64(math.MaxUint32)<<(first%64); w.taken&mask == 0 {
			w.taken, w.resident, w.stale = w.taken|mask, w.resident|mask, w.stale&^mask
			p.used += runBlocks
			return Run{uint32(first), math.MaxUint32}, p.area[first*BlockSize:][:runBlocks*BlockSize]
		}
	}
	return Run{}, nil
}

// GiveRun takes back the blocks of a Run that no Table has adopted.
func (p *Pool) GiveRun(r Run) {
	for ; r.left != 0; r.left &= r.left - 1 {
		p.give(r.first + uint32(bits.TrailingZeros32(r.left)))
	}
}

// Place returns where in the area a part of it starts.
func (p *Pool) Place(b []byte) uint32 {
	return uint32(uintptr(unsafe.Pointer(&b[0])) - uintptr(unsafe.Pointer(&p.area[0])))
}

// Adopt makes the Run's block at a place hold a stream offset, unless the table has a block for that already.
func (t *Table) Adopt(r *Run, at uint32, offset int64) bool {
	i, bit := t.index(offset), uint32(1)<<(at/BlockSize-r.first)
	if t.blocks[i] != 0 || r.left&bit == 0 {
		return false
	}
	t.blocks[i], r.left = at/BlockSize+1, r.left&^bit
	t.held++
	return true
}
