package units

import (
	"log/slog"
	"testing"
)

func TestRates(t *testing.T) {
	for text, want := range map[string]Rate{"100mbit": 1e8, "2.5Gbit": 25e8, " 1 kbit ": 1e3, "9bit": 9,
		"10G": 1e10, "10Gbps": 1e10, "10gbps": 1e10, "10GBPS": 1e10, "10Gb/s": 1e10, "10gbit/s": 1e10, "25000Mb/s": 25e9, "10GBit": 1e10,
		"100 Mbits/sec": 1e8, "40GbE": 4e10, "1.25GB/s": 1e10, "1MBps": 8e6,
	} {
		got, err := ParseRate(text)
		if again, _ := ParseRate(got.String()); err != nil || got != want || again != want {
			t.Errorf("%q: got %d, then %d, %v; want %d", text, got, again, err, want)
		}
	}
	for _, text := range []string{"", "100", "0gbit", "-1mbit", "10GB", "10/s", "nan gbit", "1e99gbit", "1,5gbit"} {
		if got, err := ParseRate(text); err == nil {
			t.Errorf("%q read as %d", text, got)
		}
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]Size{"0": 0, "1460": 1460, "100KB": 1e5, "256kib": 256 * KiB, "1.5MB": 15e5, "64K": 65536, "1Mi": MiB, "2 kbytes": 2000} {
		got, err := ParseSize(text)
		if again, _ := ParseSize(got.String()); err != nil || got != want || again != want {
			t.Errorf("%q: got %d, then %d, %v; want %d", text, got, again, err, want)
		}
	}
	for _, text := range []string{"", "KB", "-1", "1kbit", "inf"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("%q read as %d", text, got)
		}
	}
}

func TestCounts(t *testing.T) {
	for text, want := range map[string]int64{"1e5": 1e5, "100,000": 1e5, "100k": 1e5, "1.1M": 11e5, "1.5": -1, "1,5": -1, "many": -1} {
		if got, err := ParseCount(text); (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestCodePoints(t *testing.T) {
	for text, want := range map[string]int{"CS7": 56, "af41": 34, "EF": 46, "0x2e": 46, "010": 10, "64": -1, "CS8": -1, "AF51": -1} {
		if got, err := ParseCodePoint(text); (err != nil) != (want < 0) || err == nil && int(got) != want {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
}

// FuzzSpellings wants whatever is accepted to be in range, and to read the same when printed.
func FuzzSpellings(f *testing.F) {
	for _, text := range []string{"25000Mb/s", "1.25GB/s", "64K", "100,000", "1e5", "AF41", "0x2e"} {
		f.Add(text)
	}
	slog.SetLogLoggerLevel(slog.LevelWarn)
	f.Cleanup(func() { slog.SetLogLoggerLevel(slog.LevelInfo) })
	f.Fuzz(func(t *testing.T, text string) {
		const exact = 1 << 50 // a float64 holds these
		if rate, err := ParseRate(text); err == nil {
			if again, _ := ParseRate(rate.String()); rate < 1 || rate < exact && again != rate {
				t.Errorf("a rate of %d, and then %d", rate, again)
			}
		}
		if size, err := ParseSize(text); err == nil {
			if again, _ := ParseSize(size.String()); size < 0 || size < exact && again != size {
				t.Errorf("a size of %d, and then %d", size, again)
			}
		}
		if count, err := ParseCount(text); err == nil && count < 0 {
			t.Errorf("a count of %d", count)
		}
		if point, err := ParseCodePoint(text); err == nil && point > 63 {
			t.Errorf("code point %d", point)
		}
	})
}
