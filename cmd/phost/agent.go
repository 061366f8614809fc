package main

import (
	"encoding/json"

	"github.com/spf13/cobra"

	"github.com/phost-transport/phost/hostagent"
	"github.com/phost-transport/phost/internal/input/policy"
	"github.com/phost-transport/phost/internal/input/yamlfile"
	"github.com/phost-transport/phost/internal/process/daemon"
)

func init() { commands = append(commands, newAgentCommand) }

// agentFlags are short ways to write --set for the commonest settings.
var agentFlags = []struct{ flag, key, usage string }{
	{"listen", "listen", "the `IP` address to use (default: all)"},
	{"port", "port", "the UDP port `N`, the same on every host (default 7470)"},
	{"socket", "socket", "the `PATH` that programs connect to (default: $PHOST_SOCKET, or the run-time folder)"},
	{"link-rate", "link_rate", "the link's `RATE`, such as 10gbit (default: from the interface)"},
	{"metrics", "metrics", "the `ADDR` of /metrics, /healthz and /readyz, or off (default 127.0.0.1:17470)"},
	{"profile", "profile", "the protocol's parameters by `NAME`: default or paper"},
	{"policy", "policy", "who goes first, by `NAME`: " + policy.Names() + " (default srpt)"},
	{"spray", "spray", "the `MODE` of using many paths: adaptive (the default), blind or off"},
	{"key-file", "key_file", "encrypt and authenticate with the keys in `FILE`, from 'phost keygen'"},
	{"controller", "controller", "have the controller at `ADDR` schedule long flows (its port is 7471 unless given)"},
}

// agentListFlags are the same for lists. Their items are separated by commas, and the flags may be repeated.
var agentListFlags = []struct{ flag, key, usage string }{
	{"carry-to", "carry_to", "carry TCP connections to and from the hosts in `PREFIX,...`; needs CAP_NET_ADMIN"},
	{"carry-ports", "carry_ports", "the server `PORTS` of the connections to carry, such as 6379,8000-8100"},
}

func newAgentCommand() *cobra.Command {
	var path string
	var sets []string
	cmd := &cobra.Command{
		Use:   "agent",
		Short: "Run this host's agent",
		Long: `Run the agent that carries the streams of this host's programs. It needs no root
and no configuration file. Flags override the file, and --set reaches every key of it.

SIGHUP reloads the file and the keys. SIGTERM or Ctrl-C lets calls in progress finish
for up to 10 seconds (the drain setting); a second one ends them at once.`,
		Example: "  phost agent --listen 10.0.1.2 --link-rate 10gbit\n  phost agent --policy fair --set tenants.search=3\n" +
			"  phost agent --carry-to 10.0.0.0/16 --carry-ports 6379,8000-8100",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			for _, f := range agentFlags {
				if flag := cmd.Flags().Lookup(f.flag); flag.Changed {
					sets = append(sets, f.key+"="+flag.Value.String())
				}
			}
			for _, f := range agentListFlags {
				if items, _ := cmd.Flags().GetStringSlice(f.flag); cmd.Flags().Changed(f.flag) {
					list, _ := json.Marshal(items) // quoted, since YAML gives the colons of an IPv6 address a meaning
					sets = append(sets, f.key+"="+string(list))
				}
			}
			read := func() (hostagent.Config, error) { return hostagent.ReadConfig(path, sets...) }
			config, err := read()
			if bad, ok := err.(*yamlfile.KeyError); ok && bad.Key != "key_file" { //nolint:errorlint // a file's mistake comes wrapped in its line
				return usageError{err}
			}
			if err != nil {
				return err
			}
			return daemon.Run(cmd.Context(), config, read)
		},
	}
	for _, f := range agentFlags {
		cmd.Flags().String(f.flag, "", f.usage)
	}
	for _, f := range agentListFlags {
		cmd.Flags().StringSlice(f.flag, nil, f.usage)
	}
	cmd.Flags().StringVar(&path, "config", "", "read settings from this YAML `FILE`")
	cmd.Flags().StringArrayVar(&sets, "set", nil, "any setting, as `KEY=VALUE`; may be repeated")
	return cmd
}

// socketFlag adds the flag that names the agent to use.
func socketFlag(cmd *cobra.Command, path *string) {
	cmd.Flags().StringVar(path, "socket", "", "the agent's socket `PATH` (default: $PHOST_SOCKET, or the run-time folder)")
}
