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
	"github.com/execauth/execauth/route/execution"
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

	Reserved    []finding `json:"reserved"` // Note says whom each admits
	Beyond      []finding `json:"beyond"`
	NeverFailed []finding `json:"neverFailed"`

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
	byDag     byPattern[*policy.Entry]
	grants    map[string]*byPattern[placedRule]     // by the holder's section or Dag, the kind, and then the pattern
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
		grants: map[string]*byPattern[placedRule]{}, covered: map[*policy.Rule]map[string]time.Time{}, lacks: map[*policy.Entry]int{},
	}
	if r.history, err = readLogs(names, r.uses.note); err != nil {
		return nil, err
	}
	for id := range r.settings {
		r.uses.of(everyDagReads(id))
	}
	r.indexEntries()
	r.assets = namesOfAssets(maps.Values(r.uses.byKey))

	review = &Review{Policy: filesOf(r.entries), Extent: r.extent(), Reserved: reservations(p, r.entries), Beyond: beyondPolicy(p, r.entries)}
	for _, id := range r.neverFailed() {
		review.NeverFailed = append(review.NeverFailed, finding{Who: show(id)})
	}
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
			if setting := r.settings[u.Name]; setting != "" {
				f.Note = setting + " names it"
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
			for _, e := range r.dagEntries(u.Caller) {
				r.lacks[e]++
			}
		}
	}
	review.Used, review.Missing = tidy(review.Used), tidy(review.Missing)
}

func (r *reviewer) whyMissing(u use) string {
	var fate, bundle, spelling, beyond string
	switch u.outcome {
	case audit.Refused:
		fate = "refused"
	case audit.WouldRefuse:
		fate = "let through"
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
	if u.Kind == policy.DeferTriggers {
		if caveat := execution.TriggerCaveat(checkingTriggers, u.Name); caveat != "" {
			beyond = "the trigger " + caveat
		}
	}
	return join(fate, whyRestricted(r.policy, u.Access), bundle, spelling, beyond)
}

func (r *reviewer) ownCaveats() []caveat {
	caveats := []caveat{
		{text: "requests were made that no grant allows", tally: r.ungranted},
		{text: "calls came from tasks whose Dags are not known, such as tasks that began before the gateway had -seal-key", tally: r.unsealed},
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

const maxFilesNamed = 3

func filesOf(entries []policy.Entry) string {
	var files []string
	for _, e := range entries {
		files = append(files, show(e.File))
	}
	if files = slices.Compact(files); len(files) > maxFilesNamed {
		return fmt.Sprintf("%s and %d more files", strings.Join(files[:maxFilesNamed], ", "), len(files)-maxFilesNamed)
	}
	return cmp.Or(strings.Join(files, ", "), "an empty policy")
}

func day(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.DateOnly)
}
