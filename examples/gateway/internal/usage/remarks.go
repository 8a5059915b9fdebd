package usage

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
)

// minDagsToShare keeps a small installation from being told to share everything.
const minDagsToShare = 3

// preface returns the comments above a learnt policy. Every name in them is quoted if need be, so none can end a comment.
func preface(entries []policy.Entry, caveats []caveat, h *history) string {
	var paragraphs [][]string
	if len(caveats) > 0 {
		heading := "This policy may be partial."
		if len(entries) == 0 {
			heading = "No grant was learnt, but grants may be missing."
		}
		lines := []string{heading + " It comes from " + h.extent() + "."}
		for _, c := range caveats {
			lines = append(lines, "- "+c.String())
		}
		paragraphs = append(paragraphs, lines)
	} else if len(entries) == 0 {
		paragraphs = append(paragraphs, []string{"No use needs a new grant in " + h.extent() + "."})
	}
	paragraphs = append(paragraphs, whyShared(entries, h), worthSharing(entries, len(h.bundles())), openTriggers(entries), neverSeenToFail(h))

	var text strings.Builder
	for _, lines := range paragraphs {
		text.WriteString(comment(lines))
	}
	return text.String()
}

func (h *history) extent() string {
	return fmt.Sprintf("%s about %s, from %s to %s", count(h.lines, "line"), count(len(h.bundles()), "Dag"), instant(h.first), instant(h.last))
}

func whyShared(entries []policy.Entry, h *history) (lines []string) {
	for _, e := range entries {
		if name := e.Rules[0].Pattern; e.Section == "shared" && h.settings[name] != "" {
			lines = append(lines, quote(name)+" is in shared because "+h.settings[name]+" names it.")
		} else if e.Section == "shared" {
			lines = append(lines, quote(name)+" is in shared because a worker read it before a task began. Remove it unless it is for remote logs.")
		}
	}
	slices.Sort(lines)
	return lines
}

// worthSharing names the resources that most of the Dags use.
func worthSharing(entries []policy.Entry, dags int) (lines []string) {
	users := map[policy.Rule]map[string]bool{}
	for _, e := range entries {
		if rule := e.Rules[0]; e.Section == "dags" {
			if users[rule] == nil {
				users[rule] = map[string]bool{}
			}
			users[rule][e.Dag] = true
		}
	}
	maps.DeleteFunc(users, func(_ policy.Rule, ids map[string]bool) bool { return len(ids) < minDagsToShare || len(ids) <= dags/2 })
	for rule, ids := range users {
		lines = append(lines, fmt.Sprintf("  %s: [%s]  # %d of %d Dags", quote(rule.Kind), quote(rule.Pattern), len(ids), dags))
	}
	slices.Sort(lines)
	return under("Most Dags use these. If every Dag may, move them to shared:", lines)
}

// openTriggers names the learnt triggers that no policy can confine.
func openTriggers(entries []policy.Entry) (lines []string) {
	for _, f := range beyondPolicy(checkingTriggers, entries) {
		lines = append(lines, fmt.Sprintf("  %s: %s %s", f.Who, f.Resource, f.Note))
	}
	return under(beyondTitle+":", lines)
}

func neverSeenToFail(h *history) (lines []string) {
	for ids := range slices.Chunk(h.neverFailed(), 5) {
		for i, id := range ids {
			ids[i] = show(id)
		}
		lines = append(lines, "  "+strings.Join(ids, ", "))
	}
	return under("These Dags were never seen to fail. Grant what their failure callbacks use, such as the alerts' connection:", lines)
}

// notSeenToDefer returns a comment on the triggers that known grants, and whose uses check_triggers could refuse.
func notSeenToDefer(known *policy.Policy, h *history) string {
	var lines []string
	for _, e := range known.Entries() {
		for _, rule := range e.Rules {
			if rule.Kind == policy.DeferTriggers && !h.deferrals[[2]string{e.Dag, rule.Pattern}] && execution.TriggerCaveat(known, rule.Pattern) != "" {
				lines = append(lines, fmt.Sprintf("  %s: %s", holder(e), show(rule.Pattern)))
			}
		}
	}
	return comment(under("check_triggers may refuse what these granted triggers use, since the logs may not show all of it:", lines))
}

// under puts a heading above lines, if there are any.
func under(heading string, lines []string) []string {
	if len(lines) == 0 {
		return nil
	}
	return slices.Insert(lines, 0, heading)
}

func comment(lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	return "# " + strings.Join(lines, "\n# ") + "\n\n"
}

// postscript offers the bundles of the Dags that ran, and have no entry.
func postscript(entries []policy.Entry, ranFrom map[string][]string) string {
	hasEntry := map[string]bool{}
	for _, e := range entries {
		hasEntry[e.Dag] = true
	}
	var offers strings.Builder
	for _, id := range slices.Sorted(maps.Keys(ranFrom)) {
		if seen := ranFrom[id]; !hasEntry[id] && len(seen) == 1 && seen[0] != "" {
			fmt.Fprintf(&offers, "#   %s: {bundle: %s}\n", quote(id), quote(seen[0]))
		}
	}
	if offers.Len() == 0 {
		return ""
	}
	return "\n# These Dags ran too, and have no entry of their own. To name their bundles, add to dags:\n" + offers.String()
}

// offerBundle returns the comment that stands where a Dag's entry would name its bundle, or "".
func offerBundle(seen []string) string {
	var named []string
	for _, bundle := range seen {
		if bundle != "" {
			named = append(named, quote(bundle))
		}
	}
	switch {
	case len(named) == 0:
		return ""
	case len(named) > 1:
		return "# This Dag ran from several bundles: " + strings.Join(named, ", ") + ". Find out why before you name one."
	case len(seen) > 1:
		return "# bundle: " + named[0] + "  # but the bundle of some tasks was not known"
	}
	return "# bundle: " + named[0]
}
