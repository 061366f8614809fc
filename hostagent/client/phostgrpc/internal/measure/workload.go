package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	testpb "google.golang.org/grpc/interop/grpc_testing"
)

const (
	smallSize = 100
	largeSize = 4_000_000
	// warmUp is left out of each sample, for connections to open and windows to grow.
	warmUp = 300 * time.Millisecond
	// patience is how long after a sample's end its calls may still take.
	patience = 5 * time.Second
)

// loop makes one call after another.
type loop struct {
	request, reply int // bytes
	pause          time.Duration
}

// workload is loops that run at once on one channel.
type workload struct {
	name         string
	small, large []loop
}

var (
	paced     = []loop{{smallSize, smallSize, 2 * time.Millisecond}}
	unpaced   = []loop{{smallSize, smallSize, 0}}
	workloads = []workload{
		{"uploads", paced, slices.Repeat([]loop{{largeSize, smallSize, 0}}, 2)},
		{"downloads", paced, slices.Repeat([]loop{{smallSize, largeSize, 0}}, 2)},
		{"echoes", paced, slices.Repeat([]loop{{largeSize, largeSize, 0}}, 2)},
		{"idle", unpaced, nil},
		{"idle, paced", paced, nil},
		{"64 callers", slices.Repeat(unpaced, 64), nil},
	}
)

type figure struct {
	name  string
	value float64
}

func (f figure) String() string { return fmt.Sprintf("%s %.0f;", f.name, f.value) }

// result is what one loop did between the start and the end of a sample.
type result struct {
	micros []float64 // of each call that began in it
	calls  float64   // a call that was partly outside counts by the share of its time inside
	err    error
}

func (w workload) run(channel grpc.ClientConnInterface, length time.Duration) ([]figure, error) {
	if len(w.large) == 0 {
		length /= 3 // small calls alone are steady sooner
	}
	start := time.Now().Add(warmUp)
	loops := slices.Concat(w.small, w.large)
	results := make([]result, len(loops))
	var running sync.WaitGroup
	for i, l := range loops {
		running.Go(func() { results[i] = l.run(testpb.NewBenchmarkServiceClient(channel), start, start.Add(length)) })
	}
	running.Wait()

	var micros []float64
	var largeBytes float64
	for i, r := range results {
		switch {
		case r.err != nil:
			return nil, r.err
		case i < len(w.small):
			micros = append(micros, r.micros...)
		default:
			largeBytes += r.calls * float64(loops[i].request+loops[i].reply)
		}
	}
	switch {
	case len(micros) == 0:
		return nil, errors.New("no small call began during the sample")
	case len(w.small) > 1:
		return []figure{{"calls a second", float64(len(micros)) / length.Seconds()}}, nil
	}
	figures := []figure{{"small call p50, µs", quantile(micros, 0.5)}}
	if len(w.large) > 0 {
		figures = append(figures,
			figure{"small call p99, µs", quantile(micros, 0.99)},
			figure{"large calls, Mbit/s", largeBytes * 8 / 1e6 / length.Seconds()})
	}
	return figures, nil
}

func (l loop) run(stub testpb.BenchmarkServiceClient, start, end time.Time) (r result) {
	ctx, cancel := context.WithDeadline(context.Background(), end.Add(patience))
	defer cancel()
	request := &testpb.SimpleRequest{ResponseSize: int32(l.reply), Payload: &testpb.Payload{Body: zeros[:l.request]}}
	for began := time.Now(); began.Before(end); began = time.Now() {
		reply, err := stub.UnaryCall(ctx, request)
		took := time.Since(began)
		if got := len(reply.GetPayload().GetBody()); err == nil && got != l.reply {
			err = fmt.Errorf("the reply has %d bytes, and not %d", got, l.reply)
		}
		if err != nil {
			return result{err: err}
		}
		if began.After(start) {
			r.micros = append(r.micros, float64(took)/float64(time.Microsecond))
		}
		inside := min(took, end.Sub(began)) - max(start.Sub(began), 0)
		r.calls += max(inside.Seconds(), 0) / took.Seconds()
		time.Sleep(l.pause)
	}
	return r
}
