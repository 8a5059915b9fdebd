package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/tiToken"
)

// leastPrivilege is what -seal-key turns on: each task is held to the grants of its Dag.
type leastPrivilege struct {
	sealer            *seal.Sealer
	reportOnly, audit bool
	wouldRefuse       *prometheus.CounterVec
}

// These are the message and the outcomes of the log lines that -learn reads.
const (
	accessMessage = "dag access"
	granted       = "allowed"
	wouldRefuse   = "would_refuse"
)

// A missingGrant is the refusal of an access. Its text is a line of the policy that would allow it.
type missingGrant struct {
	dag string
	access
}

func (m missingGrant) Error() string {
	if m.dag == "" {
		return fmt.Sprintf("the token names no Dag, and shared lacks the grant {%q: [%.256q]}", m.kind, m.name)
	}
	return fmt.Sprintf("the Dag %q lacks the grant {%q: [%.256q]}", m.dag, m.kind, m.name)
}

var errBare = errors.New("the token is not sealed: its task did not start through a gateway that has -seal-key")

// holdToDag lets a request through to next if the current policy grants its Dag all that rule finds in it.
func (g gateway) holdToDag(rule dagRule, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		task, sealed := seal.FromContext(r.Context())
		if rule.needsEnvelope && !sealed && g.stop(w, r, audit.Forbidden, errBare) {
			return
		}
		accesses, err := rule.accesses(r)
		if err != nil && g.stop(w, r, audit.Forbidden, err) {
			return
		}

		p := g.policy()
		accesses = slices.DeleteFunc(accesses, func(a access) bool { return a.isOwn(task) })
		for _, a := range accesses {
			if !p.allows(task, a) && g.stop(w, r, audit.NotGranted, missingGrant{task.DagID, a}) {
				return
			}
		}
		for _, a := range accesses {
			if g.privilege.audit && p.allows(task, a) {
				g.logAccess(r, slog.LevelInfo, granted, a)
			}
		}
		next.ServeHTTP(w, r)
	})
}

// isOwn reports whether a task has this access with no grant.
func (a access) isOwn(task seal.Task) bool {
	return a.name == task.DagID && (a.kind == readXComs || a.kind == writeXComs || a.kind == readRuns)
}

// stop refuses a request and returns true. With -report-only it logs that it would, and returns false.
func (g gateway) stop(w http.ResponseWriter, r *http.Request, reason audit.Reason, cause error) bool {
	if !g.privilege.reportOnly {
		g.refuse(w, r, &middleware.Refusal{Status: http.StatusForbidden, Detail: "Token does not have access to this resource", Reason: reason, Err: cause})
		return true
	}
	missing, _ := errors.AsType[missingGrant](cause)
	g.privilege.wouldRefuse.WithLabelValues(missing.kind).Inc()
	g.logAccess(r, slog.LevelWarn, wouldRefuse, missing.access, slog.String("error", cause.Error()))
	return false
}

func (g gateway) logAccess(r *http.Request, level slog.Level, outcome string, a access, more ...slog.Attr) {
	task, sealed := seal.FromContext(r.Context())
	tok, _ := tiToken.FromContext(r.Context())
	attrs := []slog.Attr{slog.String("outcome", outcome)}
	for _, field := range [][2]string{
		{"dag", task.DagID}, {"run", task.RunID}, {"bundle", task.Bundle}, {"grant", a.kind}, {"resource", a.name}, {"uri", a.uri},
		{"route", r.Pattern}, {"subject", tok.Subject()},
	} {
		if field[1] != "" {
			attrs = append(attrs, slog.String(field[0], field[1]))
		}
	}
	if !sealed {
		attrs = append(attrs, slog.Bool("bare", true))
	}
	g.log.LogAttrs(r.Context(), level, accessMessage, append(attrs, more...)...)
}
