//go:build man

package main

import (
	"regexp"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/phost-transport/phost/internal/process/buildinfo"
)

// The release script builds this command. The tag keeps a Markdown renderer
// out of the shipped binary.
func init() { commands = append(commands, newManCommand) }

func newManCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man FOLDER",
		Short:  "Write a man page for each command",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cmd.Root().Long = cmd.Root().Short + ".\n\nStart with 'phost demo'. The manual begins in /usr/share/doc/phost/README.md."
			helpToMarkdown(cmd.Root())
			cmd.Root().DisableAutoGenTag = true
			header := &doc.GenManHeader{Section: "1", Source: "phost " + buildinfo.Version(), Manual: "phost manual"}
			return doc.GenManTree(cmd.Root(), header, args[0])
		},
	}
}

var indentedLines = regexp.MustCompile(`(?m)(^  .*\n?)+`)

// helpToMarkdown fences the indented lists of the help, which would be reflowed.
func helpToMarkdown(cmd *cobra.Command) {
	cmd.Long = indentedLines.ReplaceAllString(cmd.Long+"\n", "\n```\n$0```\n\n")
	if cmd.Long == "\n" {
		cmd.Long = ""
	}
	for _, sub := range cmd.Commands() {
		helpToMarkdown(sub)
	}
}
