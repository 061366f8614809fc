package local

// majority finds the value that most votes went to, with no count for each (Boyer and Moore).
type majority struct{ value, lead, votes int }

func (m *majority) vote(value int) {
	if m.votes++; m.lead == 0 {
		m.value = value
	}
	if value == m.value {
		m.lead++
	} else {
		m.lead--
	}
}

// BusiestCPU returns the processor from which most of the clients' requests have come since the last
// call, or -1 if none clearly stands out. That is only what the clients say, and may be any number.
func (p *Programs) BusiestCPU() int {
	m := p.cpus
	if p.cpus = (majority{}); m.votes == 0 || 2*m.lead < m.votes {
		return -1
	}
	return m.value
}
