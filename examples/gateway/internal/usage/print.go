package usage

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware/policy"
)

// Print writes p as YAML: sorted, without repeats, and with one name on a line, so that it diffs well. What cannot
// stand in one file goes to further documents: each file that has "reserve", and a Dag id's entries for further bundles.
func Print(w io.Writer, p *policy.Policy) error {
	entries, reserving := p.Entries(), map[string][]policy.Entry{}
	for _, e := range entries {
		if e.Section == "reserve" {
			reserving[e.File] = []policy.Entry{}
		}
	}
	var rest []policy.Entry
	for _, e := range entries {
		if own, ok := reserving[e.File]; ok {
			reserving[e.File] = append(own, e)
		} else {
			rest = append(rest, e)
		}
	}
	var err error
	if len(rest) > 0 || p.ChecksTriggers() || len(reserving) == 0 {
		err = printPolicy(w, rest, p.ChecksTriggers(), nil)
	}
	for _, file := range slices.Sorted(maps.Keys(reserving)) {
		fmt.Fprintf(w, "--- # %s\n", show(file))
		err = errors.Join(err, printPolicy(w, reserving[file], false, nil))
	}
	return err
}

// printPolicy also offers, in a comment, the bundles that each Dag ran from.
func printPolicy(w io.Writer, entries []policy.Entry, checksTriggers bool, ranFrom map[string][]string) error {
	sections, dags := map[string][]policy.Rule{}, map[string][]policy.Entry{}
	for _, e := range entries {
		if e.Section == "dags" {
			dags[e.Dag] = merge(dags[e.Dag], e)
		} else if len(e.Rules) > 0 {
			sections[e.Section] = append(sections[e.Section], e.Rules...)
		}
	}

	out := bufio.NewWriter(w)
	if checksTriggers {
		fmt.Fprintln(out, "check_triggers: true")
	}
	for _, section := range []string{"deny", "reserve", "shared", "callbacks"} {
		// A policy may not be empty.
		if len(sections[section]) > 0 || section == "deny" && len(sections)+len(dags) == 0 && !checksTriggers {
			printRules(out, "", section, sections[section])
		}
	}
	ids := slices.Sorted(maps.Keys(dags))
	for document := 0; len(ids) > 0; document++ {
		if document > 0 {
			fmt.Fprintln(out, "---")
		}
		fmt.Fprintln(out, "dags:")
		for _, id := range ids {
			printDag(out, dags[id][document], ranFrom[id])
		}
		ids = slices.DeleteFunc(ids, func(id string) bool { return len(dags[id]) == document+1 })
	}
	return out.Flush()
}

// merge adds e to the entry for its bundle, among those for one Dag id.
func merge(entries []policy.Entry, e policy.Entry) []policy.Entry {
	i := slices.IndexFunc(entries, func(other policy.Entry) bool { return other.Bundle == e.Bundle })
	if i < 0 {
		i, entries = len(entries), append(entries, policy.Entry{Dag: e.Dag, Bundle: e.Bundle})
	}
	into := &entries[i]
	into.Rules, into.Workers = append(into.Rules, e.Rules...), append(into.Workers, e.Workers...)
	if e.ReportOnlyUntil.After(into.ReportOnlyUntil) {
		into.ReportOnlyUntil = e.ReportOnlyUntil
	}
	return entries
}

func printDag(w io.Writer, e policy.Entry, ranFrom []string) {
	fmt.Fprintf(w, "  %s:\n", quote(e.Dag))
	if e.Bundle != "" {
		fmt.Fprintf(w, "    bundle: %s\n", quote(e.Bundle))
	} else if offer := offerBundle(ranFrom); offer != "" {
		fmt.Fprintf(w, "    %s\n", offer)
	}
	if !e.ReportOnlyUntil.IsZero() {
		fmt.Fprintf(w, "    report_only_until: %s\n", e.ReportOnlyUntil.Format(time.RFC3339))
	}
	if len(e.Workers) > 0 {
		printList(w, "    ", "workers", e.Workers)
	}
	printRules(w, "    ", "grants", e.Rules)
}

func printRules(w io.Writer, indent, member string, rules []policy.Rule) {
	if len(rules) == 0 {
		fmt.Fprintf(w, "%s%s: {}\n", indent, member)
		return
	}
	byKind := map[string][]string{}
	for _, rule := range rules {
		byKind[rule.Kind] = append(byKind[rule.Kind], rule.Pattern)
	}
	fmt.Fprintf(w, "%s%s:\n", indent, member)
	for _, kind := range slices.Sorted(maps.Keys(byKind)) {
		printList(w, indent+"  ", kind, byKind[kind])
	}
}

func printList(w io.Writer, indent, member string, names []string) {
	fmt.Fprintf(w, "%s%s:\n", indent, quote(member))
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		fmt.Fprintf(w, "%s  - %s\n", indent, quote(name))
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
