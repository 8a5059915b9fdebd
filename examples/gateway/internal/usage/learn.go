package usage

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
)

const (
	maxFileSize = 32 << 20 // of a policy
	maxDagID    = 1000     // YAML allows no longer key, and Airflow allows 250 characters

	// grantOverhead is what the printed policy needs for a grant besides its name, at most.
	grantOverhead = 64
)

// These are the reasons for which a use is left out of a learnt policy.
const (
	wasRefused    = "the gateway refused it"
	beforeSealing = "its task's Dag is not known; if it began before sealing, enforce only once it has ended"
	restricted    = "the policy denies the name, or only the file that reserves it can grant it"
	noGrantAllows = "no grant allows it"
	otherBundle   = "the policy names another bundle for that Dag"
	notExact      = `a name holds "*", so only a prefix can grant it; write that yourself`
)

// A grant allows one access to a Dag, to callbacks or, if the Caller is zero, to everyone.
// Its Bundle is set only if the known policy names one for the Dag.
type grant struct {
	policy.Caller
	policy.Access
}

// A learner collects the grants that a log calls for. Its memory follows the size of the policy, not of the log.
type learner struct {
	known  *policy.Policy // what needs no learning
	kinds  []string
	grants map[grant]bool
	size   int

	leftOut      map[string]*tally     // by reason
	sinceGranted tally                 // refusals that the known policy would not repeat
	dagless      map[policy.Access]int // lines for each connection that a task with no Dag read
}

// Learn prints the smallest policy that, added to known, allows what the logs show to have been let through.
// remoteLogs and xcomBackend are the connections in Airflow's settings, or "". It tells log what it read, and what it left out.
func Learn(names []string, known *policy.Policy, remoteLogs, xcomBackend string, stdout io.Writer, log *slog.Logger) error {
	l := &learner{known: known, kinds: policy.Kinds(), grants: map[grant]bool{}, leftOut: map[string]*tally{}, dagless: map[policy.Access]int{}}
	h, err := readLogs(names, l.note)
	if err != nil {
		return err
	}
	h.settings[xcomBackend], h.settings[remoteLogs] = xcomBackendSetting, remoteLogsSetting
	delete(h.settings, "")
	for id := range h.settings {
		l.sort(everyDagReads(id))
	}

	caveats := append(l.caveats(), h.caveats()...)
	h.tell(log, caveats)
	entries := l.entries()
	addsCheck := h.hasVersion3 && h.untoldDeferrals().lines == 0 && !known.ChecksTriggers()
	if _, err := io.WriteString(stdout, preface(entries, caveats, h)); err != nil {
		return err
	}
	if len(entries) == 0 && slices.ContainsFunc(caveats, func(c caveat) bool { return c.isGap }) {
		return errors.New("no grant could be learnt, yet some may be missing; see the warnings")
	}
	if addsCheck {
		if _, err := io.WriteString(stdout, notSeenToDefer(known, h)); err != nil {
			return err
		}
	}
	if err := printPolicy(stdout, entries, addsCheck, h.bundles()); err != nil {
		return err
	}
	_, err = io.WriteString(stdout, postscript(append(entries, known.Entries()...), h.bundles()))
	return err
}

func (l *learner) note(u use, _ time.Time) error {
	if l.sort(u); l.size > maxFileSize {
		return fmt.Errorf("the policy would be larger than %d MiB; cover names that vary with a prefix, in a file that you give as -policy", maxFileSize>>20)
	}
	return nil
}

// sort turns u into a grant, unless it needs none or must be left out.
func (l *learner) sort(u use) {
	isDagless := u.Caller == policy.Caller{} && !u.beforeRun
	isGrantable := slices.Contains(l.kinds, u.Kind)
	pinned := l.known.Bundles(u.DagID)
	switch {
	case isGrantable && l.known.Check(u.Caller, u.Access) == nil:
		if u.outcome == audit.Refused {
			l.sinceGranted.add(u.String())
		}
	case isGrantable && isRestricted(l.known, u):
		l.leaveOut(restricted, fmt.Sprintf("%s (%s)", u, whyRestricted(l.known, u.Access)))
	case isGrantable && u.outcome == audit.Refused:
		l.leaveOut(wasRefused, u.String())
	case isDagless && u.Kind == policy.ReadConnections: // A later line may show that a worker needs it.
		if l.dagless[u.clone().Access]++; l.dagless[u.Access] == 1 {
			l.size += len(u.Name) + grantOverhead
		}
	case isDagless:
		l.leaveOut(beforeSealing, u.String())
	case !isGrantable:
		l.leaveOut(noGrantAllows, u.String())
	case len(pinned) > 0 && !slices.Contains(pinned, u.Bundle):
		l.leaveOut(otherBundle, fmt.Sprintf("%s from the bundle %.100s", u, show(u.Bundle)))
	case strings.Contains(u.DagID, "*") || len(quote(u.DagID)) > maxDagID || !isExact(u.Name) && !isExact(u.URI):
		l.leaveOut(notExact, u.String())
	default:
		if len(pinned) == 0 {
			u.Bundle = ""
		}
		if !l.grants[grant{u.Caller, u.Access}] {
			u = u.clone()
			l.grants[grant{u.Caller, u.Access}] = true
			l.size += len(u.DagID) + len(quote(u.Name)) + len(u.URI) + grantOverhead
		}
	}
}

func isExact(name string) bool { return name != "" && !strings.Contains(name, "*") }

func (l *learner) leaveOut(reason, example string) {
	if l.leftOut[reason] == nil {
		l.leftOut[reason] = new(tally)
	}
	l.leftOut[reason].add(example)
}

// caveats returns what was left out. Call it once, after the last use.
func (l *learner) caveats() (caveats []caveat) {
	for a, lines := range l.dagless {
		if !l.grants[grant{Access: a}] {
			l.leaveOut(beforeSealing, use{Access: a}.String())
			l.leftOut[beforeSealing].lines += lines - 1
		}
	}
	for _, reason := range slices.Sorted(maps.Keys(l.leftOut)) {
		slices.Sort(l.leftOut[reason].examples)
		caveats = append(caveats, caveat{"left out of the policy: " + reason, *l.leftOut[reason], reason != beforeSealing && reason != restricted})
	}
	if l.sinceGranted.lines > 0 {
		caveats = append(caveats, caveat{text: refusedEarlier, tally: l.sinceGranted})
	}
	return caveats
}

const refusedEarlier = "calls were refused that the policy now grants; a refused task stops early, so it may need more"

// entries gives each use one grant, unless another use already needs a grant that covers it.
func (l *learner) entries() (entries []policy.Entry) {
	for g := range l.grants {
		byURI := grant{g.Caller, policy.Access{Kind: g.Kind, Name: g.URI}}
		if g.Caller != (policy.Caller{}) && l.grants[grant{Access: g.Access}] || l.grants[byURI] {
			continue
		}
		if !isExact(g.Name) {
			g.Name = g.URI
		}
		e := policy.Entry{Section: "shared", Rules: []policy.Rule{{Kind: g.Kind, Pattern: g.Name}}}
		if g.Callback {
			e.Section = "callbacks"
		} else if g.DagID != "" {
			e.Section, e.Dag, e.Bundle = "dags", g.DagID, g.Bundle
		}
		entries = append(entries, e)
	}
	return entries
}
