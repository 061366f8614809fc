package main

import (
	"encoding/json"
	"net"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/tool/doctor"
)

func init() { commands = append(commands, newDoctorCommand) }

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [PEER]",
		Short: "Check this host, and the network to a peer",
		Long: `Check this host's agent, link rate, MTU, buffers, offloads and timer, and why its
direct paths fall back. With a PEER, a host whose agent runs, also check the link
that leads to it, that packets pass both ways on the ports that agents use, the
path's MTU, and whether each DSCP and the ECN bits arrive unchanged.
It needs no root and changes nothing.

Each "warn" or "fail" comes with a remedy. The exit status is 1 after a "fail".`,
		Example: "  phost doctor\n  phost doctor 10.0.2.2",
		Args:    cobra.MaximumNArgs(1),
	}
	o := doctor.Options{Client: &client.Client{}}
	socketFlag(cmd, &o.Client.Socket)
	cmd.Flags().StringVar(&o.Interface, "dev", "", "the interface to check, by `NAME` (default: the one to PEER, or the agent's)")
	cmd.Flags().Uint16Var(&o.Port, "port", 0, "the UDP port `N` of the peer's agent (default: that of this host's, or 7470)")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if len(args) > 0 {
			if o.Peer, err = resolvePeer(cmd, args[0]); err != nil {
				return err
			}
		}
		report, err := doctor.Run(cmd.Context(), o)
		if err != nil {
			return err
		}
		if *asJSON {
			err = json.NewEncoder(cmd.OutOrStdout()).Encode(report)
		} else {
			err = report.Write(cmd.OutOrStdout())
		}
		if err == nil && report.Failed() {
			return exitStatus(1)
		}
		return err
	}
	return cmd
}

func resolvePeer(cmd *cobra.Command, host string) ([]netip.Addr, error) {
	if _, _, err := net.SplitHostPort(host); err == nil || host == "" {
		return nil, usagef("%q is not a host: give a name or an address alone, and the agent's UDP port with --port", host)
	}
	ips, err := net.DefaultResolver.LookupNetIP(cmd.Context(), "ip", strings.Trim(host, "[]"))
	if err != nil {
		return nil, err
	}
	for i := range ips {
		if ips[i] = ips[i].Unmap(); ips[i].IsUnspecified() || ips[i].IsMulticast() {
			return nil, usagef("%v is not the address of one host", ips[i])
		}
	}
	return ips, nil
}
