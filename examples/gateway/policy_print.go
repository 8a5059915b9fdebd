package main

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/execauth/execauth/tiToken"
)

// print writes p as a YAML policy file: sorted, without repeats, and with one name on a line, so that it diffs well.
// Entries that share a Dag id and differ in their bundles cannot stand in one file, and go to further documents.
func (p *policy) print(w io.Writer) error {
	out := bufio.NewWriter(w)
	if len(p.deny) > 0 {
		printGrants(out, "", "deny", p.deny)
	}
	if len(p.shared) > 0 {
		printGrants(out, "", "shared", p.shared)
	}
	if len(p.deny)+len(p.shared)+len(p.dags) == 0 {
		fmt.Fprintln(out, "deny: {}") // A policy may not be empty.
	}
	ids := slices.Sorted(maps.Keys(p.dags))
	for document := 0; len(ids) > 0; document++ {
		if document > 0 {
			fmt.Fprintln(out, "---")
		}
		fmt.Fprintln(out, "dags:")
		for _, id := range ids {
			entry := p.dags[id][document]
			fmt.Fprintf(out, "  %s:\n", quote(id))
			if entry.bundle != "" {
				fmt.Fprintf(out, "    bundle: %s\n", quote(entry.bundle))
			}
			printGrants(out, "    ", "grants", entry.grants)
		}
		ids = slices.DeleteFunc(ids, func(id string) bool { return len(p.dags[id]) == document+1 })
	}
	return out.Flush()
}

func printGrants(w io.Writer, indent, member string, grants tiToken.Grants) {
	if len(grants) == 0 {
		fmt.Fprintf(w, "%s%s: {}\n", indent, member)
		return
	}
	fmt.Fprintf(w, "%s%s:\n", indent, member)
	for _, kind := range slices.Sorted(maps.Keys(grants)) {
		fmt.Fprintf(w, "%s  %s:\n", indent, quote(kind))
		for _, pattern := range slices.Compact(slices.Sorted(slices.Values(grants[kind]))) {
			fmt.Fprintf(w, "%s    - %s\n", indent, quote(pattern))
		}
	}
}

var (
	simpleName = regexp.MustCompile(`^[A-Za-z_][\w./-]*$`)
	yamlWords  = []string{"null", "true", "false", "yes", "no", "on", "off", "y", "n"}
)

// quote keeps any name text, for every reader of YAML. Each of Go's escapes means the same
// there. A YAML library would print some names as blocks or tags, which a policy may not hold.
func quote(name string) string {
	if simpleName.MatchString(name) && !slices.Contains(yamlWords, strings.ToLower(name)) {
		return name
	}
	return strconv.Quote(name)
}
