package usage

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"
)

// maxAligned keeps one long name from widening every row. Its own row sticks out.
const maxAligned = 60

// A table is a row of headings, and then the other rows.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

func (t *table) print(w io.Writer, title string) {
	widths := make([]int, len((*t)[0]))
	for _, row := range *t {
		for i, cell := range row {
			if width := utf8.RuneCountInString(cell); width <= maxAligned {
				widths[i] = max(widths[i], width)
			}
		}
	}
	fmt.Fprintf(w, "%s:\n", title)
	for _, row := range *t {
		var text []byte
		for i, cell := range row {
			text = fmt.Appendf(text, "  %-*s", widths[i], cell)
		}
		fmt.Fprintln(w, strings.TrimRight(string(text), " "))
	}
}

// Print writes the review for a terminal, with what needs a decision first.
func (r *Review) Print(stdout io.Writer) error {
	out := bufio.NewWriter(stdout)
	fmt.Fprintf(out, "Review of %s against %s.\n%s\n", r.Policy, r.Extent, r.verdict())
	if len(r.Caveats) > 0 {
		fmt.Fprintf(out, "\nThis review may be partial:\n  - %s\n", strings.Join(r.Caveats, "\n  - "))
	}

	missing := table{{"WHO", "KIND", "RESOURCE", "LAST SEEN", "NOTE"}}
	for _, f := range r.Missing {
		missing.add(f.Who, f.Kind, f.Resource, cmp.Or(f.Last, "no date"), f.Note)
	}
	unused := table{{"WHO", "KIND", "GRANT", "WHERE", "NOTE"}}
	for _, f := range r.Unused {
		unused.add(f.Who, f.Kind, f.Resource, f.Where, f.Note)
	}
	onReport := table{{"WHO", "WHERE", "NOTE"}}
	for _, f := range r.OnReport {
		onReport.add(f.Who, f.Where, f.Note)
	}
	prefixes := table{{"WHO", "KIND", "GRANT", "WHERE", "COVERED", "LAST USED"}}
	for _, p := range r.Prefixes {
		for _, f := range p.Covered {
			prefixes.add(p.Who, p.Kind, p.Resource, p.Where, f.Resource, cmp.Or(f.Last, "no date"))
		}
	}
	used := table{{"WHO", "KIND", "RESOURCE", "LAST USED", "GRANTED AT", "NOTE"}}
	for _, f := range r.Used {
		used.add(f.Who, f.Kind, f.Resource, cmp.Or(f.Last, "no date"), f.Where, f.Note)
	}
	reserved := table{{"KIND", "PATTERN", "WHERE", "ADMITS"}}
	for _, f := range r.Reserved {
		reserved.add(f.Kind, f.Resource, f.Where, f.Note)
	}
	neverFailed := table{{"WHO"}}
	for _, f := range r.NeverFailed {
		neverFailed.add(f.Who)
	}

	for _, section := range []struct {
		title string
		table
	}{
		{"Missing (asked for, but not granted)", missing}, {"Unused (granted, but not asked for)", unused},
		{"Never seen to fail (so no failure callback's uses are known)", neverFailed},
		{"On report (let through without a grant)", onReport}, {beyondTitle, beyondTable(r.Beyond)}, {"Reserved", reserved},
		{"What each prefix covered", prefixes}, {"Used (granted, and asked for)", used},
	} {
		if len(section.table) > 1 {
			fmt.Fprintln(out)
			section.print(out, section.title)
		}
	}
	return out.Flush()
}

// verdict sums the review up. It says that nothing is missing only if nothing is in doubt.
func (r *Review) verdict() string {
	missing := "Missing: " + count(len(r.Missing), "grant")
	switch {
	case len(r.Caveats) > 0 && len(r.Missing) == 0:
		missing = "Missing: cannot tell"
	case len(r.Caveats) > 0:
		missing = "Missing: at least " + count(len(r.Missing), "grant")
	}
	return fmt.Sprintf("%s. Unused: %s. Used: %d. On report: %d.", missing, count(len(r.Unused), "grant"), len(r.Used), r.StillOnReport())
}
