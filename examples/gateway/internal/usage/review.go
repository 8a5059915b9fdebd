package usage

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
)

// A Review is a policy set beside some logs. Its names have been through [show].
type Review struct {
	Policy  string   `json:"-"` // the files
	Extent  string   `json:"-"` // of the logs
	Caveats []string `json:"-"`

	Missing  []finding `json:"missing"`
	Unused   []finding `json:"unused"`
	Used     []finding `json:"used"`
	Prefixes []prefix  `json:"prefixes"`
	OnReport []report  `json:"onReport"`

	hasGap bool
}

// Strict returns an error unless the logs show that no grant is missing.
func (r *Review) Strict() error {
	switch {
	case len(r.Missing) > 0:
		return fmt.Errorf("-strict: the policy lacks %s", count(len(r.Missing), "grant"))
	case r.hasGap:
		return errors.New("-strict: the logs have a gap, so a grant may be missing; see the warnings")
	}
	return nil
}

// A finding is one row of a [Review].
type finding struct {
	Who      string `json:"who,omitempty"`
	Kind     string `json:"kind,omitempty"`
	Resource string `json:"resource,omitempty"`
	Last     string `json:"last,omitempty"`  // the day of the last use
	Where    string `json:"where,omitempty"` // in the policy
	Note     string `json:"note,omitempty"`
}

// A prefix is a grant that ends in "*", and the names that it was used for.
type prefix struct {
	finding
	Covered []finding `json:"covered"` // with only Resource and Last
}

// A report is an entry that has a report_only_until.
type report struct {
	finding
	Ended bool `json:"ended"`
}

// StillOnReport counts the entries whose report_only_until is still to come.
func (r *Review) StillOnReport() (n int) {
	for _, entry := range r.OnReport {
		if !entry.Ended {
			n++
		}
	}
	return n
}

// A reviewer holds each distinct use once.
type reviewer struct {
	policy  *policy.Policy
	entries []policy.Entry
	*history

	uses      *sightings
	assets    assetNames
	applying  map[policy.Caller][]*policy.Entry
	covered   map[*policy.Rule]map[string]time.Time // the resources that each grant was used for
	lacks     map[*policy.Entry]int                 // how many uses of an entry's Dags have no grant
	ungranted tally
	unsealed  tally
	regranted tally
}

// NewReview sets p beside the logs in the named files. It tells log what it read, and what it skipped.
func NewReview(names []string, p *policy.Policy, log *slog.Logger) (review *Review, err error) {
	r := &reviewer{
		policy: p, entries: p.Entries(), uses: &sightings{byKey: map[string]*sighting{}},
		applying: map[policy.Caller][]*policy.Entry{}, covered: map[*policy.Rule]map[string]time.Time{}, lacks: map[*policy.Entry]int{},
	}
	if r.history, err = readLogs(names, r.uses.note); err != nil {
		return nil, err
	}
	for name := range r.remoteLogs { // Every Dag needs it, whichever Dag was seen to read it.
		r.uses.of(use{Access: policy.Access{Kind: readConnections, Name: name}, beforeRun: true})
	}
	r.assets = namesOfAssets(maps.Values(r.uses.byKey))

	review = &Review{Policy: filesOf(r.entries), Extent: r.extent()}
	r.judgeUses(review)
	r.judgeEntries(review)

	caveats := append(r.ownCaveats(), r.caveats()...)
	r.tell(log, caveats)
	for _, c := range caveats {
		review.Caveats = append(review.Caveats, c.String())
		review.hasGap = review.hasGap || c.isGap
	}
	return review, nil
}

// judgeUses finds the uses that the policy grants, and those that it lacks.
func (r *reviewer) judgeUses(review *Review) {
	for _, last := range r.uses.byKey {
		u := last.use
		f := finding{Who: nameOf(u.Caller), Kind: show(u.Kind), Resource: r.assets.label(u.Access), Last: day(last.at)}
		if u.beforeRun {
			f.Who, f.Note = everyDag, "a worker reads it before a task begins"
			if r.remoteLogs[u.Name] {
				f.Note = "[logging] remote_log_conn_id names it"
			}
		}
		switch isDagless := u.Caller == (policy.Caller{}) && !u.beforeRun; {
		case isDagless && r.uses.find(use{Access: u.Access, beforeRun: true}) != nil:
		case u.Kind != "" && r.policy.Check(u.Caller, u.Access) == nil:
			if f.Where = r.credit(u, f.Resource, last.at); u.outcome == audit.Refused {
				r.regranted.add(u.String())
			}
			review.Used = append(review.Used, f)
		case isDagless:
			r.unsealed.add(u.String())
		case u.Kind == "":
			r.ungranted.add(u.String())
		default:
			f.Note = join(f.Note, r.whyMissing(u))
			review.Missing = append(review.Missing, f)
			for _, e := range r.entriesFor(u.Caller) {
				r.lacks[e]++
			}
		}
	}
	review.Used, review.Missing = tidy(review.Used), tidy(review.Missing)
}

func (r *reviewer) entriesFor(c policy.Caller) []*policy.Entry {
	entries, ok := r.applying[c]
	for i := 0; !ok && i < len(r.entries); i++ {
		if e := &r.entries[i]; e.Section != "deny" && e.AppliesTo(c) {
			entries = append(entries, e)
		}
	}
	r.applying[c] = entries
	return entries
}

// credit marks every grant that covers u as used, and returns the place of the first.
func (r *reviewer) credit(u use, resource string, at time.Time) (where string) {
	for _, e := range r.entriesFor(u.Caller) {
		for i := range e.Rules {
			rule := &e.Rules[i]
			if !rule.Covers(u.Access) {
				continue
			}
			if r.covered[rule] == nil {
				r.covered[rule] = map[string]time.Time{}
			}
			if !at.Before(r.covered[rule][resource]) {
				r.covered[rule][resource] = at
			}
			where = cmp.Or(where, place(*e, rule.Line))
		}
	}
	return where
}

func (r *reviewer) whyMissing(u use) string {
	var fate, bundle, spelling string
	switch u.outcome {
	case audit.Refused:
		fate = "refused"
	case audit.WouldRefuse:
		fate = "let through on report"
	case audit.Allowed:
		fate = "granted at that time"
	}
	if pinned := r.policy.Bundles(u.DagID); len(pinned) > 0 && !slices.Contains(pinned, u.Bundle) {
		bundle = "ran from the bundle " + show(u.Bundle) + ", which the policy does not name"
		if u.Bundle == "" {
			bundle = "the policy names a bundle, and this task's was not known"
		}
	}
	if u.URI == "" && r.assets.label(u.Access) != show(u.Name) {
		spelling = "asked for as " + show(u.Name)
	}
	return join(fate, whyDenied(r.policy, r.entries, u.Access), bundle, spelling)
}

func (r *reviewer) ownCaveats() []caveat {
	caveats := []caveat{
		{text: "requests were made that no grant allows", tally: r.ungranted},
		{text: "tasks that began before sealing did made calls, and their Dags are not known", tally: r.unsealed},
		{text: refusedEarlier, tally: r.regranted},
	}
	for _, c := range caveats {
		slices.Sort(c.examples)
	}
	return slices.DeleteFunc(caveats, func(c caveat) bool { return c.lines == 0 })
}

// tidy sorts findings, and keeps the latest of those that differ only in their date.
func tidy(findings []finding) []finding {
	slices.SortFunc(findings, func(a, b finding) int {
		return cmp.Or(strings.Compare(a.Who, b.Who), strings.Compare(a.Kind, b.Kind), strings.Compare(a.Resource, b.Resource),
			strings.Compare(a.Where, b.Where), strings.Compare(a.Note, b.Note), strings.Compare(b.Last, a.Last))
	})
	return slices.CompactFunc(findings, func(a, b finding) bool { b.Last = a.Last; return a == b })
}

func filesOf(entries []policy.Entry) string {
	var files []string
	for _, e := range entries {
		files = append(files, show(e.File))
	}
	return cmp.Or(strings.Join(slices.Compact(files), ", "), "an empty policy")
}

func day(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.DateOnly)
}
