package usage

import (
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
)

// A history is what some logs tell, apart from the uses themselves.
type history struct {
	files, lines int
	first, last  time.Time

	ran, incomplete map[policy.Caller]bool
	remoteLogs      map[string]bool

	foreign, unreadable, otherRefusals tally
	hasStart, hasRecord, hasAudit      bool
	hasAccess, hasUndated              bool

	visit func(u use, at time.Time) error
	early earlyReads

	// A refusal's own line lacks the bundle and the URI, so it counts only if the record lacks that refusal.
	refusals map[use]time.Time
	recorded map[use]bool
}

// readLogs gives visit each use in the files, perhaps many times. To keep a use, visit must clone it.
func readLogs(names []string, visit func(u use, at time.Time) error) (*history, error) {
	h := &history{
		files: len(names), ran: map[policy.Caller]bool{}, incomplete: map[policy.Caller]bool{}, remoteLogs: map[string]bool{},
		visit: visit, early: newEarlyReads(), refusals: map[use]time.Time{}, recorded: map[use]bool{},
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
	return nil, h.take(&l, at)
}

// mayHideAUse reports whether a line that could not be read looks like one that matters.
func mayHideAUse(text string) bool {
	return slices.ContainsFunc([]string{recordMessage, AccessMessage, refusalMessage, "would_refuse", "\x00", `"MESSAGE":null`, `"MESSAGE" : null`},
		func(sign string) bool { return strings.Contains(text, sign) })
}

// isSound reports whether l has all that the gateway writes in a line with its message.
func (l *line) isSound() bool {
	if l.damaged || l.msg != recordMessage && l.msg != AccessMessage {
		return !l.damaged
	}
	// The gateway refuses a name that holds U+FFFD, so something has changed the text since.
	if strings.Contains(l.resource, "\ufffd") || strings.Contains(l.uri, "\ufffd") || (l.grant == "") != (l.resource == "") {
		return false
	}
	switch audit.Outcome(l.outcome) {
	case audit.Allowed, audit.WouldRefuse:
		return l.msg == recordMessage || !l.inText || l.route != "" // The route follows the names.
	case audit.Refused, started, dropped, remoteLogging:
		return l.msg == recordMessage
	}
	return false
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
		u.route = l.route
	}

	switch l.msg {
	case startMessage:
		h.hasStart = true
	case recordMessage:
		h.hasRecord = true
		return h.takeUse(u, at)
	case decisionMessage:
		h.hasAudit = true
		if strings.HasSuffix(l.route, "/run") {
			return h.visitAll(h.early.take(l.subject), at)
		}
	case AccessMessage:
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
		if audit.Reason(l.reason) == audit.WrongTokenType && strings.Contains(l.route, "/connections/") {
			return nil // A new worker process tries its queued token for the remote logs' connection, and asks again later.
		}
		if u.outcome = audit.Refused; u.Kind == "" || u.Name == "" || len(u.Name) >= maxRefusedName {
			h.otherRefusals.add(strings.TrimSpace(fmt.Sprintf("%.40s %s", show(l.reason), describeRefused(u))))
		} else if last, ok := h.refusals[u.asRefusal()]; !ok || at.After(last) {
			h.refusals[u.asRefusal().clone()] = at
		}
	}
	return nil
}

func describeRefused(u use) string {
	if u.DagID == "" {
		return ""
	}
	return fmt.Sprintf("for %.100s", show(u.DagID))
}

func (h *history) takeUse(u use, at time.Time) error {
	if u.DagID != "" && !h.ran[u.Caller] {
		h.ran[u.clone().Caller] = true
	}
	switch u.outcome {
	case started:
		return nil
	case dropped:
		h.incomplete[u.clone().Caller] = true
		return nil
	case remoteLogging:
		h.remoteLogs[strings.Clone(u.Name)] = true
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
	for u, at := range h.refusals {
		if h.recorded[u] {
			continue
		}
		if seen := bundles[u.DagID]; len(seen) == 1 {
			u.Bundle = seen[0]
		}
		if err := h.takeUse(u, at); err != nil {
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

// asRefusal returns as much of u as a refusal's own line holds.
func (u use) asRefusal() use {
	u.Bundle, u.URI, u.beforeRun = "", "", false
	return u
}

// clone returns a use that does not keep a whole line in memory.
func (u use) clone() use {
	for _, s := range []*string{&u.DagID, &u.Bundle, &u.Kind, &u.Name, &u.URI, &u.route, (*string)(&u.outcome)} {
		*s = strings.Clone(*s)
	}
	return u
}
