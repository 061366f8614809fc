package doctor

import "github.com/phost-transport/phost/internal/status"

// checkPriority says nothing without an agent, or of one that is embedded or too old to tell.
func (r *Report) checkPriority(s *status.Scheduling) {
	if s == nil {
		return
	}
	switch s.State {
	case status.PriorityRaised:
		r.ok("priority", "the agent runs at nice %d, so it keeps its turn on a busy host", s.Nice)
	case status.PriorityLowered:
		r.ok("priority", "the agent has given up its raised priority for as long as it uses over a quarter of its processors")
	case status.PriorityDenied:
		r.warn("priority", "allow it with LimitNICE=-20 under systemd, 'ulimit -e 40', or CAP_SYS_NICE; or set nice: 0",
			"the agent may not raise its priority, so flows wait for it when every processor is busy")
	case status.PriorityInherited:
		r.ok("priority", "the agent keeps the scheduling that it was started with, at nice %d", s.Nice)
	default:
		r.ok("priority", "ordinary, by the nice setting")
	}
}
