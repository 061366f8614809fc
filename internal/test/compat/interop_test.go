package compat

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/phost-transport/phost/internal/test/testkit"
)

// withAndWithoutKey runs a subtest with no flags, and one with a key file that the release made.
func withAndWithoutKey(t *testing.T, old *version, test func(t *testing.T, flags ...string)) {
	t.Run("clear", func(t *testing.T) { test(t) })
	t.Run("keyed", func(t *testing.T) { test(t, "--key-file", writeFile(t, run(t, old.phost, "keygen"))) })
}

func goClient(_ *testing.T, v *version) client { return client{v.program} }

func pythonClient(t *testing.T, v *version) client {
	if _, err := exec.LookPath("python3"); err != nil {
		testkit.Skip(t, "%v", err)
	}
	return client{"env", "PYTHONPATH=" + filepath.Join(v.source, "deploy/python"), "python3", "-B", "testdata/program.py"}
}

// converse has Go programs of two versions trade many short messages: on one stream, and in calls if both have those.
func converse(t *testing.T, caller, server *version, near, far agent) {
	t.Helper()
	far.startServer(t, server.program, "mirror", far.socket)
	run(t, caller.program, "chat", near.socket, farIP+":9001")
	if caller.has(second) && server.has(second) {
		far.startServer(t, server.program, "answer", far.socket)
		run(t, caller.program, "ask", near.socket, farIP+":9002")
	}
}

func TestAgentsWorkTogether(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		withAndWithoutKey(t, old, func(t *testing.T, flags ...string) {
			bothWays(t, "%s dials %s", func(t *testing.T, a, b *version) {
				near, far := startAgents(t, a, b, flags...)
				goClient(t, b).serve(t, far)
				run(t, a.program, "call", near.socket, service)
				converse(t, a, b, near, far)
			}, old, current)
		})
	})
}

func TestClientsWorkWithOtherAgents(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		for language, newClient := range map[string]func(*testing.T, *version) client{"Go": goClient, "Python": pythonClient} {
			bothWays(t, "%s "+language+" client, %s agents", func(t *testing.T, clients, agents *version) {
				near, far := startAgents(t, agents, agents)
				newClient(t, clients).exchange(t, near, far)
			}, old, current)
		}
	})
}

// Programs and agents are upgraded apart, so each of a stream's two programs and two agents may be of either version.
func TestEveryMixOfProgramsAndAgentsWorks(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		for mix := 1; mix < 15; mix++ { // 0 and 15 have one version alone
			pick := func(place int) *version { return [...]*version{old, current}[mix>>place&1] }
			caller, nearAgent, farAgent, server := pick(0), pick(1), pick(2), pick(3)
			t.Run(strings.Join([]string{caller.name, nearAgent.name, farAgent.name, server.name}, " "), func(t *testing.T) {
				near, far := startAgents(t, nearAgent, farAgent)
				converse(t, caller, server, near, far)
			})
		}
	})
}

// Flows arrive even with no controller, so the test looks for grants too.
func TestControllerWorksWithOtherAgents(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		withAndWithoutKey(t, old, func(t *testing.T, flags ...string) {
			bothWays(t, "%s controller, %s agents", func(t *testing.T, controller, agents *version) {
				flag, _ := startController(t, controller, flags...)
				near, far := startAgents(t, agents, agents, append(flags, flag)...)
				near.await(t, "reach the controller", func(s agentStatus) bool { return s.Controller.State == "up" })
				goClient(t, agents).exchange(t, near, far)
				s := near.await(t, "get a grant", func(s agentStatus) bool { return s.Controller.Grants > 0 })
				if s.Controller.Unreadable > 0 {
					t.Errorf("the agent could not read %d messages", s.Controller.Unreadable)
				}
			}, old, current)
		})
	})
}
