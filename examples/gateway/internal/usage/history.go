package usage

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
)

// These are the outcomes of the record's lines that are not about an access. docs/review.md explains them.
const (
	begun         audit.Outcome = "begun"
	started       audit.Outcome = "started"
	taskFailed    audit.Outcome = "task_failed"
	dropped       audit.Outcome = "dropped"
	lost          audit.Outcome = "lost"
	remoteLogging audit.Outcome = "remote_logging"
	xcomBackend   audit.Outcome = "xcom_backend"
)

// These settings name a connection that every Dag needs. No log can show that, since a worker
// fetches the first once for all its Dags, and a Dag uses the second only for a large value.
const (
	remoteLogsSetting  = "[logging] remote_log_conn_id"
	xcomBackendSetting = "[common.io] xcom_objectstorage_path"
)

// A history is what some logs tell, apart from the uses themselves.
type history struct {
	files, lines int
	first, last  time.Time

	ran, incomplete map[policy.Caller]bool
	failed          map[string]bool   // Dags
	settings        map[string]string // by connection: the setting of Airflow's that names it

	// deferrals has each Dag's triggers that may reach something, and whether the record tells what.
	deferrals   map[[2]string]bool
	hasVersion3 bool

	foreign, unreadable, lost, otherRefusals tally
	hasStart, hasRecord, hasAudit            bool
	hasAccess, hasUndated                    bool

	visit func(u use, at time.Time) error
	early earlyReads

	// A refusal's own line lacks the bundle and the URI, so it counts only if the record lacks that refusal.
	refusals map[use]time.Time
	recorded map[use]bool

	// unbundled are the uses of tasks whose bundles the gateway did not know, as while a look-up is slow.
	unbundled map[use]time.Time
}

// readLogs gives visit each use in the files, perhaps many times. To keep a use, visit must clone it.
func readLogs(names []string, visit func(u use, at time.Time) error) (*history, error) {
	h := &history{
		files: len(names), ran: map[policy.Caller]bool{}, incomplete: map[policy.Caller]bool{},
		failed: map[string]bool{}, settings: map[string]string{}, deferrals: map[[2]string]bool{},
		visit: visit, early: newEarlyReads(), refusals: map[use]time.Time{}, recorded: map[use]bool{}, unbundled: map[use]time.Time{},
	}
	for _, name := range names {
		var s stream
		s.visit = func(text string, whole bool) error {
			skipped, err := h.read(text, whole)
			if skipped != nil {
				skipped.add(fmt.Sprintf("%s:%d", show(name), s.number))
			}
			return err
		}
		if err := s.readFile(name); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		h.lines += s.number
	}
	if !h.hasRecord && !h.hasAudit && !h.hasAccess && len(h.refusals) == 0 {
		return nil, h.errNoUses()
	}
	return h, h.finish()
}

// read takes one line, or returns the tally that it is skipped under.
func (h *history) read(text string, whole bool) (skipped *tally, err error) {
	var l line
	found := l.read(text, 0)
	switch known := found && isKnownMessage(l.msg); {
	case whole && !known && isBystander(text):
		return nil, nil
	case whole && !known && defaultRefusal.MatchString(text):
		return &h.otherRefusals, nil
	case !whole, !utf8.ValidString(text), known && !l.isSound(), !known && mayHideAUse(text):
		return &h.unreadable, nil
	case !found && strings.Trim(text, " \t\r\n\ufeff") == "":
		return nil, nil
	case !found:
		return &h.foreign, nil
	}

	at := l.when()
	if at.IsZero() {
		h.hasUndated = h.hasUndated || isKnownMessage(l.msg) // A use with no date is still a use.
	} else if h.first.IsZero() || at.Before(h.first) {
		h.first = at
	}
	if at.After(h.last) {
		h.last = at
	}
	if l.msg == lostMessage || l.msg == recordMessage && audit.Outcome(l.outcome) == lost {
		return &h.lost, nil
	}
	return nil, h.take(&l, at)
}

// maxRefusedName is where a refusal's own line cuts a name short.
const maxRefusedName = 256

func (h *history) take(l *line, at time.Time) error {
	u := use{
		Caller:  policy.Caller{DagID: l.dag, Bundle: l.bundle, Callback: l.callback == "true"},
		Access:  policy.Access{Kind: l.grant, Name: l.resource, URI: l.uri},
		outcome: audit.Outcome(l.outcome), beforeRun: l.beforeRun == "true",
	}
	if u.Kind == "" {
		u.route, u.cause = l.route, l.cause
	}
	if u.Kind == policy.DeferTriggers && u.outcome != audit.Refused {
		h.noteDeferral(u, l.version != "")
	}

	switch l.msg {
	case startMessage:
		h.hasStart = true
	case recordMessage:
		h.hasRecord, h.hasVersion3 = true, h.hasVersion3 || l.version != ""
		return h.takeUse(u, at)
	case decisionMessage:
		h.hasAudit = true
		if strings.HasSuffix(l.route, "/run") {
			return h.visitAll(h.early.take(l.subject), at)
		}
	case accessMessage:
		h.hasAccess = true
		if u.Caller == (policy.Caller{}) {
			h.early.note(l.subject, u, l.bare == "true")
		} else if l.subject != "" {
			if err := h.visitAll(h.early.take(l.subject), at); err != nil {
				return err
			}
		}
		return h.takeUse(u, at)
	case refusalMessage:
		if l.isRoutineRefusal() {
			return nil
		}
		if u.outcome, u.cause = audit.Refused, ""; u.Kind == "" || u.Name == "" || len(u.Name) >= maxRefusedName {
			h.otherRefusals.add(strings.TrimSpace(fmt.Sprintf("%.40s %s", show(l.reason), describeRefused(u))))
		} else if last, ok := h.refusals[u.asRefusal()]; !ok || at.After(last) {
			h.refusals[u.asRefusal().clone()] = at
		}
	}
	return nil
}

func (h *history) noteDeferral(u use, recordsItsUses bool) {
	if told, ok := h.deferrals[[2]string{u.DagID, u.Name}]; !told && (!ok || recordsItsUses) && execution.TriggerCaveat(new(policy.Policy), u.Name) != "" {
		u = u.clone()
		h.deferrals[[2]string{u.DagID, u.Name}] = recordsItsUses
	}
}

// untoldDeferrals returns the deferrals that only an older gateway saw, which did not record what their triggers used.
func (h *history) untoldDeferrals() (untold tally) {
	for _, deferral := range slices.SortedFunc(maps.Keys(h.deferrals), func(a, b [2]string) int { return slices.Compare(a[:], b[:]) }) {
		if !h.deferrals[deferral] {
			untold.add(fmt.Sprintf("%.100s: %.200s", show(deferral[0]), show(deferral[1])))
		}
	}
	return untold
}

// neverFailed returns the Dags that ran, and whose failure callbacks may therefore not have.
func (h *history) neverFailed() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(h.bundles())), func(id string) bool { return h.failed[id] })
}

func describeRefused(u use) string {
	if u.DagID == "" {
		return ""
	}
	return fmt.Sprintf("for %.100s", show(u.DagID))
}

func (h *history) takeUse(u use, at time.Time) error {
	if u.DagID != "" && u.Bundle == "" && u.outcome != started && u.outcome != audit.Refused {
		if last, ok := h.unbundled[u]; !ok || at.After(last) {
			h.unbundled[u.clone()] = at
		}
		return nil
	}
	return h.settleUse(u, at)
}

func (h *history) settleUse(u use, at time.Time) error {
	if u.DagID != "" && !h.ran[u.Caller] {
		h.ran[u.clone().Caller] = true
	}
	switch u.outcome {
	case begun:
		h.hasStart = true
		return nil
	case started:
		return nil
	case taskFailed:
		h.failed[strings.Clone(u.DagID)] = true
		return nil
	case dropped:
		h.incomplete[u.clone().Caller] = true
		return nil
	case remoteLogging:
		h.settings[strings.Clone(u.Name)] = remoteLogsSetting
		return nil
	case xcomBackend:
		h.settings[strings.Clone(u.Name)] = xcomBackendSetting
		return nil
	case audit.Refused:
		if !h.recorded[u.asRefusal()] {
			h.recorded[u.asRefusal().clone()] = true
		}
	}
	return h.visit(u, at)
}

// finish visits the uses that had to wait for the end of the logs.
func (h *history) finish() error {
	bundles := h.bundles()
	for u, at := range h.unbundled {
		if known := slices.DeleteFunc(slices.Clone(bundles[u.DagID]), func(b string) bool { return b == "" }); len(known) == 1 {
			u.Bundle = known[0]
		}
		if err := h.settleUse(u, at); err != nil {
			return err
		}
	}
	bundles = h.bundles()
	for u, at := range h.refusals {
		if h.recorded[u] {
			continue
		}
		if seen := bundles[u.DagID]; len(seen) == 1 {
			u.Bundle = seen[0]
		}
		if err := h.settleUse(u, at); err != nil {
			return err
		}
	}
	if h.hasRecord || h.hasAudit {
		return nil
	}
	// These logs cannot show a call to /run. They would have shown the next call of a task that was running already.
	return h.visitAll(h.early.undecided(), time.Time{})
}

func (h *history) visitAll(uses []use, at time.Time) error {
	for _, u := range uses {
		if err := h.visit(u, at); err != nil {
			return err
		}
	}
	return nil
}

// bundles returns the bundles that each Dag ran from, in order. A bundle that was not known is "".
func (h *history) bundles() map[string][]string {
	byDag := map[string][]string{}
	for c := range h.ran {
		byDag[c.DagID] = append(byDag[c.DagID], c.Bundle)
		slices.Sort(byDag[c.DagID])
	}
	return byDag
}
