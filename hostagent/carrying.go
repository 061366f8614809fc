package hostagent

import "github.com/phost-transport/phost/hostagent/internal/settings"

func (a *Agent) openCarrier(set *settings.Settings) error {
	a.cleanups = append(a.cleanups, a.loop.carrier.Close)
	return a.loop.carrier.Configure(set.Carry())
}

// reloadCarrier comes before the rest of a reload, since it alone can fail once the settings are known to be good.
func (a *Agent) reloadCarrier(set *settings.Settings) error {
	a.loop.Lock()
	old, stopped := a.set, a.loop.stopped
	a.loop.Unlock()
	if err := old.NeedsRestart(&set.Input); err != nil || stopped {
		return err
	}
	return a.loop.carrier.Configure(set.Carry())
}
