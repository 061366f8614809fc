// Command http times small requests with net/http over phost and over Cubic, and with
// Client.Call, alone and beside downloads. scripts/measure/http.sh runs it in the lab.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	smallSize = 100
	largeSize = 4_000_000
	pause     = 2 * time.Millisecond // between small requests
	warmUp    = 200 * time.Millisecond
)

func main() {
	log.SetFlags(0)
	host := flag.String("server", "", "the `host` to call; without it, be the server")
	rounds := flag.Int("rounds", 5, "how often to take each sample")
	length := flag.Duration("duration", time.Second, "how long each sample lasts")
	flag.Parse()
	if *rounds < 1 || *length <= 0 {
		log.Fatal("-rounds and -duration must be positive")
	}
	if *host == "" {
		log.Fatal(serve())
	}
	for _, downloads := range []int{0, 2} {
		samples := make([][]sample, len(ways))
		for turn := range *rounds * len(ways) {
			i := (turn + turn/len(ways)) % len(ways) // the order rotates
			samples[i] = append(samples[i], measure(ways[i].connect(*host), downloads, *length))
		}
		for i, way := range ways {
			fmt.Printf("%s, beside %d downloads\n", way.name, downloads)
			for figure, name := range []string{"p50 in µs", "p99 in µs", "Mbit/s"}[:2+min(downloads, 1)] {
				report(name, figure, samples[i], samples[0])
			}
		}
	}
}

// sample holds the small requests' p50 and p99, and the downloads' rate.
type sample [3]float64

func measure(get getter, downloads int, length time.Duration) sample {
	mustGet := func(size int) {
		if err := get(context.Background(), size); err != nil {
			log.Fatal(err)
		}
	}
	var loops sync.WaitGroup
	var downloaded atomic.Int64
	began := time.Now()
	running := func() bool { return time.Since(began) < warmUp+length }
	for range downloads {
		loops.Go(func() {
			for running() {
				mustGet(largeSize)
				downloaded.Add(largeSize)
			}
		})
	}
	var times []float64
	for ; running() || len(times) == 0; time.Sleep(pause) {
		sent := time.Now()
		mustGet(smallSize)
		if sent.Sub(began) > warmUp {
			times = append(times, time.Since(sent).Seconds()*1e6)
		}
	}
	loops.Wait()
	slices.Sort(times)
	return sample{times[len(times)/2], times[len(times)*99/100], float64(downloaded.Load()) * 8e-6 / time.Since(began).Seconds()}
}

// report prints a figure's median and range over the rounds, and the median of its ratios to the baseline.
func report(name string, figure int, samples, baseline []sample) {
	var values, ratios []float64
	for round, s := range samples {
		values, ratios = append(values, s[figure]), append(ratios, s[figure]/baseline[round][figure])
	}
	slices.Sort(values)
	slices.Sort(ratios)
	n := len(values)
	fmt.Printf("  %-9s  %.0f (%.0f to %.0f), %.2f×\n", name, values[n/2], values[0], values[n-1], ratios[n/2])
}
