package workload

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/phost-transport/phost/internal/input/units"
)

// Class is one stream of arrivals.
type Class struct {
	Sizes *Dist
	// Load is the payload offered to each receiving host, as a share of
	// Spec.Rate. Above 1 the class builds a backlog.
	Load     float64
	Tenant   string
	Priority int
	Deadline time.Duration // for each flow; 0 for none
}

// Spec describes the flows of an experiment. Equal specs give equal flows.
type Spec struct {
	Pattern Pattern
	Hosts   int
	Rate    units.Rate // of a host's link
	Classes []Class
	// Fanout is the number of flows in an incast or a workflow. With 0, an
	// incast has every other host, and workflows have DeTail's numbers.
	Fanout int
	// Sigma, if not 0, makes the gaps between the arrivals at each receiver
	// lognormal, with the same mean. Otherwise arrivals are a Poisson process.
	Sigma float64
	// Arrivals stop at Flows flows, rounded up to a whole job, or after
	// Duration, whichever is first. Zero is no limit, but one must be set.
	Flows    int
	Duration time.Duration
	Seed     uint64
}

// Streams of random numbers, so that adding a class or deadlines to an
// experiment leaves its other draws as they were.
const (
	layoutStream = iota
	deadlineStream
	firstClassStream
)

// arrivals is a class's Poisson process, or its lognormal one at one receiver.
type arrivals struct {
	Class
	rng      *rand.Rand
	meanGap  float64 // ns
	next     float64 // ns
	sigma    float64
	receiver int // with a sigma
}

func (a *arrivals) advance() {
	if a.sigma > 0 {
		a.next += a.meanGap * math.Exp(a.sigma*a.rng.NormFloat64()-a.sigma*a.sigma/2)
		return
	}
	a.next += a.meanGap * exponential(a.rng.Float64())
}

// atEachReceiver splits the process into lognormal ones. Each is seen from a
// random moment, which more likely falls in a long gap, so that the load is
// right from the start.
func (a arrivals) atEachReceiver(receivers int, sigma float64) (all []*arrivals) {
	a.sigma, a.meanGap = sigma, a.meanGap*float64(receivers)
	for a.receiver = range receivers {
		a.next = a.rng.Float64() * a.meanGap * math.Exp(sigma*a.rng.NormFloat64()+sigma*sigma/2)
		all = append(all, new(a))
	}
	return all
}

// exponential turns a uniform draw into one of mean 1. It is finite at 0 and 1.
func exponential(u float64) float64 { return -math.Log(max(1-u, 0x1p-53)) }

// Generate draws the flows.
func Generate(s Spec) ([]Flow, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	l := layouts[s.Pattern](s.Hosts, s.Fanout, rand.New(rand.NewPCG(s.Seed, layoutStream)))
	classes := s.arrivals(l)
	var flows []Flow
	for job := 1; s.Flows == 0 || len(flows) < s.Flows; job++ {
		a := slices.MinFunc(classes, func(a, b *arrivals) int { return cmp.Compare(a.next, b.next) })
		if s.Duration > 0 && a.next >= float64(s.Duration) {
			break
		}
		if a.next > float64(maxTime) {
			return nil, fmt.Errorf("the flows would arrive over more than %v: raise the load or ask for fewer", maxTime)
		}
		flows = a.appendArrival(flows, l, job)
	}
	if len(flows) == 0 {
		return nil, fmt.Errorf("no flow arrives within %v with seed %d: raise the duration or the lowest load", s.Duration, s.Seed)
	}
	return flows, nil
}

func (a *arrivals) appendArrival(flows []Flow, l layout, job int) []Flow {
	first := len(flows)
	flows = l.arrive(flows, a.rng)
	for a.sigma > 0 && flows[first].Dst != a.receiver { // every pattern's receivers are its first hosts
		flows = l.arrive(flows[:first], a.rng)
	}
	for i := first; i < len(flows); i++ {
		f := &flows[i]
		f.Start, f.Bytes = time.Duration(a.next), a.Sizes.Quantile(a.rng.Float64())
		f.Tenant, f.Priority, f.Deadline = a.Tenant, a.Priority, a.Deadline
		if l.jobs {
			f.Job = job
		}
	}
	a.advance()
	return flows
}

func (s Spec) arrivals(l layout) []*arrivals {
	var all []*arrivals
	for i, c := range s.Classes {
		bytesPerNs := c.Load * float64(s.Rate) / 8e9 * float64(l.receivers)
		a := &arrivals{
			Class:   c,
			rng:     rand.New(rand.NewPCG(s.Seed, firstClassStream+uint64(i))),
			meanGap: c.Sizes.Mean() * l.meanFlows / bytesPerNs,
		}
		if s.Sigma > 0 {
			all = append(all, a.atEachReceiver(l.receivers, s.Sigma)...)
			continue
		}
		a.advance()
		all = append(all, a)
	}
	if s.Duration == 0 { // a counted experiment starts with its first flow
		first := math.Inf(1)
		for _, a := range all {
			first = min(first, a.next)
		}
		for _, a := range all {
			a.next -= first
		}
	}
	return all
}

func (s Spec) check() error {
	if err := s.Pattern.Set(string(s.Pattern)); err != nil {
		return err
	}
	switch {
	case s.Hosts < 2 || s.Hosts > MaxHosts:
		return fmt.Errorf("an experiment has from 2 to %d hosts, not %d", MaxHosts, s.Hosts)
	case s.Rate <= 0:
		return errors.New("the link rate must be above 0")
	case s.Fanout < 0 || s.Fanout > MaxHosts:
		return fmt.Errorf("the fan-out is from 1 to %d, not %d", MaxHosts, s.Fanout)
	case s.Flows < 0 || s.Duration < 0 || s.Flows == 0 && s.Duration == 0:
		return errors.New("give a positive number of flows or a duration")
	case !(s.Sigma >= 0 && s.Sigma <= 3):
		return fmt.Errorf("sigma is from 0 to 3, not %g", s.Sigma)
	case len(s.Classes) == 0:
		return errors.New("no workload was given")
	}
	for _, c := range s.Classes {
		if err := c.check(); err != nil {
			return err
		}
	}
	if n := s.expectedFlows(); n > MaxFlows {
		return fmt.Errorf("that is about %.0f flows, and the limit is %d", n, MaxFlows)
	}
	return nil
}

func (s Spec) expectedFlows() float64 {
	if s.Flows > 0 {
		return float64(s.Flows)
	}
	l := layouts[s.Pattern](s.Hosts, s.Fanout, rand.New(rand.NewPCG(s.Seed, layoutStream)))
	n := 0.0
	for _, a := range s.arrivals(l) {
		n += float64(s.Duration) / a.meanGap * l.meanFlows
	}
	return n
}

func (c Class) check() error {
	switch {
	case !(c.Load >= 1e-6 && c.Load <= 100):
		return fmt.Errorf("a load is a share of the link rate, above 0 and at most 100, such as 0.6; not %g", c.Load)
	case c.Priority < 0 || c.Priority > MaxPriority:
		return fmt.Errorf("a priority is from 0 to %d, not %d", MaxPriority, c.Priority)
	case c.Deadline < 0:
		return fmt.Errorf("a deadline cannot be negative: %v", c.Deadline)
	}
	return nil
}

// PaperDeadlineMean is the mean deadline in the pHost paper, at 10 Gbit/s.
const PaperDeadlineMean = time.Millisecond

// DrawDeadlines gives every flow a deadline by the pHost paper's rule: it is
// exponential with the given mean, but at least 1.25 times the flow's time on
// an idle fabric.
func DrawDeadlines(flows []Flow, mean time.Duration, seed uint64, ideal func(Flow) time.Duration) {
	rng := rand.New(rand.NewPCG(seed, deadlineStream))
	for i, f := range flows {
		drawn := time.Duration(float64(mean) * exponential(rng.Float64()))
		flows[i].Deadline = max(drawn, ideal(f)*5/4, 1)
	}
}

func shuffleHosts(flows []Flow, hosts int, seed uint64) {
	const stream = math.MaxUint64 // after every class's
	order := rand.New(rand.NewPCG(seed, stream)).Perm(hosts)
	for i, f := range flows {
		flows[i].Src, flows[i].Dst = order[f.Src], order[f.Dst]
	}
}
