package usage

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/execauth/execauth/middleware/policy"
)

const (
	maxExamples  = 20
	maxDagsNamed = 100
)

// A tally counts lines, and keeps a few examples.
type tally struct {
	lines    int
	examples []string
}

func (t *tally) add(example string) {
	if t.lines++; len(t.examples) < maxExamples && !slices.Contains(t.examples, example) {
		t.examples = append(t.examples, example)
	}
}

// A caveat is a reason why a result may not be the whole truth.
type caveat struct {
	text string
	tally
	isGap bool // something is missing for certain, or cannot be ruled out
}

func (c caveat) String() string {
	if c.lines == 0 {
		return c.text
	}
	const shown = 5
	examples := strings.Join(c.examples[:min(len(c.examples), shown)], "; ")
	if len(c.examples) > shown {
		examples += "; and more"
	}
	return fmt.Sprintf("%s (%s: %s)", c.text, count(c.lines, "line"), examples)
}

// caveats returns what the logs themselves leave in doubt.
func (h *history) caveats() (caveats []caveat) {
	if h.unreadable.lines > 0 {
		caveats = append(caveats, caveat{"skipped lines that cannot be read: they are cut short, run together, not UTF-8, or wrapped in an unknown way", h.unreadable, true})
	}
	if h.lost.lines > 0 {
		caveats = append(caveats, caveat{"the log could not be written for a time, so a use may be missing, and a grant that seems unused may be used", h.lost, true})
	}
	if untold := h.untoldDeferrals(); untold.lines > 0 {
		caveats = append(caveats, caveat{text: "an older gateway did not record what these triggers used; let them run again before you set check_triggers", tally: untold})
	}
	if len(h.incomplete) > 0 {
		var callers tally
		for _, c := range slices.SortedFunc(maps.Keys(h.incomplete), func(a, b policy.Caller) int { return strings.Compare(nameOf(a), nameOf(b)) }) {
			callers.add(nameOf(c))
		}
		caveats = append(caveats, caveat{"the record of some Dags is incomplete, since they used too many names in a day", callers, true})
	}
	if h.otherRefusals.lines > 0 {
		caveats = append(caveats, caveat{text: "calls were refused for other reasons than a missing grant", tally: h.otherRefusals})
	}
	if h.foreign.lines > 0 {
		caveats = append(caveats, caveat{text: "skipped lines that are not the gateway's", tally: h.foreign})
	}
	if h.hasUndated {
		caveats = append(caveats, caveat{text: "some lines have no time with a zone, so a last date may be too early"})
	}
	if len(h.ran) == 0 {
		caveats = append(caveats, caveat{text: "no Dag appears in these logs"})
	}
	if !h.hasStart && h.last.Sub(h.first) < 24*time.Hour {
		caveats = append(caveats, caveat{text: "these logs hold neither the gateway's start nor a whole day, so they may be only the end of the log"})
	}
	if !h.hasRecord && !h.hasAudit {
		caveats = append(caveats, caveat{text: "these logs are from an older gateway without -audit, so they do not show the uses that were granted"})
	}
	return caveats
}

func (h *history) errNoUses() error {
	if h.unreadable.lines > 0 {
		return fmt.Errorf("no use was found in %s: %s", count(h.lines, "line"), h.caveats()[0])
	}
	return fmt.Errorf("no use was found in %s, of which %d are not the gateway's; give the log of a gateway that has -seal-key, or of a server that has a Recorder, once it has started a task",
		count(h.lines, "line"), h.foreign.lines)
}

// tell says what was read, and what is in doubt.
func (h *history) tell(log *slog.Logger, caveats []caveat) {
	var dags []string
	for _, id := range slices.Sorted(maps.Keys(h.bundles())) {
		dags = append(dags, show(id))
	}
	total := len(dags)
	if total > maxDagsNamed {
		dags = append(dags[:maxDagsNamed], "...")
	}
	log.Info("read the logs", "files", h.files, "lines", h.lines, "skipped", h.unreadable.lines+h.foreign.lines,
		"from", instant(h.first), "to", instant(h.last), "dags", total, "names", dags)
	for _, c := range caveats {
		if c.lines == 0 {
			log.Warn(c.text)
		} else {
			log.Warn(c.text, "lines", c.lines, "examples", c.examples)
		}
	}
}

// No Dag is shown under these names, since [show] quotes a name that has a space.
const (
	everyDag    = "every Dag"
	anyCallback = "any callback"
	unknownDag  = "no known Dag"
)

func nameOf(c policy.Caller) string {
	switch {
	case c.Callback:
		return anyCallback
	case c.DagID == "":
		return unknownDag
	}
	return show(c.DagID)
}

// show quotes a name that could pass for something else on a terminal, in a comment or on a page.
func show(name string) string {
	if name == "" || strings.ContainsFunc(name, func(r rune) bool { return r == ' ' || r == '"' || r == unicode.ReplacementChar || !unicode.IsPrint(r) }) {
		return strconv.Quote(name)
	}
	return name
}

func instant(t time.Time) string {
	if t.IsZero() {
		return "unknown"
	}
	return t.UTC().Format(time.RFC3339)
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
