package status

// The states of an agent's scheduling priority.
const (
	PriorityRaised    = "raised"
	PriorityLowered   = "lowered"   // for as long as the agent uses much of the machine
	PriorityDenied    = "denied"    // the agent may not raise it
	PriorityOff       = "off"       // by the nice setting
	PriorityInherited = "inherited" // whoever started the agent chose it
)

// Scheduling is the priority that the kernel gives an agent's threads.
type Scheduling struct {
	State string `json:"state"`
	Nice  int    `json:"nice"`
}
