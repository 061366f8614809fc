package direct

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestWindowPutsDatagramsInOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	stream := make([]byte, 20*MaxBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(stream)
	var w Window
	var got []byte
	for len(got) < len(stream) {
		read := int64(len(got))
		offset := max(read+random.Int64N(MaxBytes+4000)-2000, 0)
		if random.IntN(4) == 0 {
			offset = read
		}
		offset = min(offset, int64(len(stream)))
		w.Store(read, offset, stream[offset:min(offset+1440, int64(len(stream)))])
		next := w.Next(read)
		got = append(got, next[:random.IntN(len(next)+1)]...)
	}
	if w.Next(int64(len(got))); !bytes.Equal(got, stream) || w.buffer != nil {
		t.Errorf("the bytes are right: %v; it still has a buffer: %v", bytes.Equal(got, stream), w.buffer != nil)
	}
}

var ladder = Ladder{{End: 20e3, Level: 1}, {End: 50e3, Level: 2}}

func newSource(kbit uint32) *Source {
	return &Source{Terms: Terms{Sized: ladder, Unsized: ladder, Little: 5000, IdleReset: 10e3, Rate: kbit, MSS: 1440, Batch: 14400}}
}

// levels returns the level of each write, or 0 for one that is not admitted.
func levels(s *Source, gap time.Duration, writes ...Write) (got []uint8) {
	var link Link
	for i, w := range writes {
		rung, _ := s.Admit(int64(i)*int64(gap), w, &link)
		got = append(got, rung.Level)
	}
	return got
}

func TestWhichWritesGoDirectly(t *testing.T) {
	const k = 1000
	for name, c := range map[string]struct {
		gap    time.Duration
		writes []Write
		want   []uint8
	}{
		"an announced flow, by its whole size": {0, []Write{{0, k, 0, k, false}, {k, k, 0, 30 * k, false}, {2 * k, k, 0, 60 * k, false}}, []uint8{1, 2, 0}},
		"no more than free tokens unanswered":  {0, []Write{{0, 30 * k, 0, 30 * k, false}, {30 * k, 30 * k, 0, 30 * k, false}}, []uint8{2, 0}},
		"none past the agent's":                {0, []Write{{0, 60 * k, 0, 0, false}, {60 * k, k, 59 * k, k, false}, {61 * k, k, 61 * k, k, false}}, []uint8{0, 0, 1}},
		"a bulk transfer is demoted":           {time.Millisecond, []Write{{0, 20 * k, 0, 0, false}, {20 * k, 20 * k, 20 * k, 0, false}, {40 * k, 20 * k, 40 * k, 0, false}}, []uint8{1, 2, 0}},
		"a reply returns it to the top":        {0, []Write{{0, 40 * k, 0, 0, false}, {40 * k, 15 * k, 40 * k, 0, true}}, []uint8{2, 1}},
		"so does a pause":                      {20 * time.Millisecond, []Write{{0, 40 * k, 0, 0, false}, {40 * k, 15 * k, 40 * k, 0, false}}, []uint8{2, 1}},
	} {
		if got := levels(newSource(0), c.gap, c.writes...); !slices.Equal(got, c.want) {
			t.Errorf("%s: the levels are %v, want %v", name, got, c.want)
		}
	}
	if got := levels(&Source{}, 0, Write{Length: 1}); got[0] != 0 {
		t.Error("a write went directly with no terms")
	}
}

func TestSmallEventsStayAtTheTop(t *testing.T) {
	var writes []Write
	for i := range int64(2000) {
		writes = append(writes, Write{Offset: 100 * i, Length: 100, Acked: 100 * max(i-10, 0)})
	}
	if got := slices.Compact(levels(newSource(0), time.Millisecond, writes...)); !slices.Equal(got, []uint8{1}) {
		t.Errorf("the levels are %v", got)
	}
}

func TestDirectBytesKeepToTheLink(t *testing.T) {
	s, link, sent := newSource(100e3), Link{}, int64(0)
	for now := int64(0); now < int64(time.Second); now += int64(10 * time.Microsecond) {
		offset := now * 10
		if _, ok := s.Admit(now, Write{Offset: offset, Length: 14400, Acked: offset, Flow: 14400}, &link); ok {
			sent += 14400
		}
	}
	if share := float64(sent) * 8 / 100e6; share < 0.9 || share > 0.95 {
		t.Errorf("payload took %.3f of the link", share)
	}
	if _, ok := newSource(100e3).Admit(5, Write{Length: 1}, &Link{OpensAt: 6}); ok {
		t.Error("a write went ahead of the agent's pacer")
	}
}

func flowsUntilEarned(d *Demand) int {
	n := 1
	for ; !d.Add(int64(n)*minAge, 100); n++ {
	}
	return n
}

func TestStreamEarnsAPath(t *testing.T) {
	var d Demand
	var got []int
	for _, used := range []bool{false, false, true, true} {
		got = append(got, flowsUntilEarned(&d))
		d.Closed(Idle, used)
	}
	if want := []int{5, 20, 80, 5}; !slices.Equal(got, want) {
		t.Errorf("paths opened after %v flows, want %v", got, want)
	}
	for i := range int64(100) {
		if d.Add(i*minAge, 100) || d.Add(i*minAge, MaxBytes+1) {
			t.Fatal("long flows earned a path")
		}
	}
	for now := range int64(100) {
		if d.Add(now, 100) {
			t.Fatal("a stream that has only just opened earned a path")
		}
	}
}

func TestOnlyManyStreamsAtAHighRateAreACrowd(t *testing.T) {
	for _, c := range []struct {
		streams int64
		gap     time.Duration
		want    bool
	}{{4, 10 * time.Microsecond, false}, {100, 100 * time.Microsecond, false}, {100, 20 * time.Microsecond, true}} {
		crowd, now := Crowd{Processors: 2}, int64(0)
		for range 2000 {
			now += int64(c.gap)
			crowd.Add(now, now-c.streams*int64(c.gap))
		}
		if crowd.Crowded() != c.want {
			t.Errorf("%d streams, with a write every %v: crowded is %v", c.streams, c.gap, !c.want)
		}
		if crowd.Add(now+int64(time.Second), now); crowd.Crowded() {
			t.Error("a crowd outlasts a pause")
		}
	}
}

func TestAttemptsBackOffWhileTheyFail(t *testing.T) {
	var b Backoff
	now, attempts := int64(0), 0
	for ; now < int64(10*time.Minute); now += int64(time.Millisecond) {
		if b.Allows(now) {
			attempts++
			b.Closed(now, Blocked)
			b.Closed(now, Blocked) // of another stream
		}
	}
	if attempts < 25 || attempts > 30 {
		t.Errorf("%d attempts in ten minutes", attempts)
	}
	now += maxPause + 2*calm
	if b.Closed(now, Idle); !b.Allows(now) {
		t.Error("an idle path put the next off")
	}
	if b.Closed(now, Loss); b.Allows(now) || !b.Allows(now+minPause) {
		t.Errorf("after a calm, the pause is %v", time.Duration(b.pause))
	}
}
