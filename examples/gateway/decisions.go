package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/execauth/execauth/examples/gateway/internal/front"
	"github.com/execauth/execauth/examples/gateway/internal/throttle"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
)

// strangerBurst is how many refusals for one reason are logged in a window, when no token was verified.
const strangerBurst = 100

// A decisionLog writes one line for each request that is not let through, within bounds
// that keep a flood from hiding other refusals. With -audit it also writes the checks that pass.
type decisionLog struct {
	log       *slog.Logger
	audit     bool
	strangers *throttle.Throttle
	tasks     throttle.Tasks
}

func newDecisionLog(log *slog.Logger, audit bool) *decisionLog {
	return &decisionLog{log, audit, throttle.New(log, strangerBurst), throttle.ForTasks(log)}
}

func (l *decisionLog) observe(ctx context.Context, d audit.Decision) {
	if d.Outcome == audit.Allowed {
		if l.audit {
			audit.Log(l.log)(ctx, d)
		}
		return
	}
	if d.Outcome == audit.WouldRefuse { // The method access has logged it, with its Dag and bundle.
		return
	}
	var kind string
	if missing, ok := errors.AsType[*policy.MissingGrant](d.Err); ok {
		kind = missing.Access.Kind
	}
	if d.Subject == "" && !l.strangers.Allow(string(d.Reason)) ||
		d.Subject != "" && !l.tasks.Allow(d.Subject, fmt.Sprintf("%s %.16s %s %s %.256s", d.Reason, d.Method, d.Route, kind, d.Resource)) {
		return
	}

	level := slog.LevelWarn
	if d.Outcome == audit.Failed {
		level = slog.LevelError
	}
	task, _ := seal.FromContext(ctx)
	attrs := appendSet([]slog.Attr{slog.Any("", d), slog.String("remote", front.Remote(ctx))}, "dag", task.DagID, "run", task.RunID, "grant", kind)
	if task.Callback {
		attrs = append(attrs, slog.Bool("callback", true))
	}
	l.log.LogAttrs(ctx, level, "auth "+string(d.Outcome), attrs...)
}

// access logs a use that was let through: one that would be refused, and with -audit any other.
func (l *decisionLog) access(r *http.Request, use execution.Use) {
	if use.Outcome == audit.Refused || use.Outcome == audit.Allowed && !l.audit {
		return
	}
	tok, _ := tiToken.FromContext(r.Context())
	if !l.audit && !l.tasks.Allow(tok.Subject(), fmt.Sprintf("%s %s %s %.256s", use.Outcome, r.Pattern, use.Access.Kind, use.Access.Name)) {
		return
	}

	task, sealed := seal.FromContext(r.Context())
	level, attrs := slog.LevelInfo, appendSet(nil,
		"outcome", string(use.Outcome), "dag", task.DagID, "run", task.RunID, "bundle", task.Bundle,
		"grant", use.Access.Kind, "resource", use.Access.Name, "uri", use.Access.URI, "route", r.Pattern, "subject", tok.Subject())
	if !sealed {
		attrs = append(attrs, slog.Bool("bare", true))
	}
	if task.Callback {
		attrs = append(attrs, slog.Bool("callback", true))
	}
	if use.Err != nil {
		level, attrs = slog.LevelWarn, append(attrs, slog.String("error", use.Err.Error()))
	}
	l.log.LogAttrs(r.Context(), level, "dag access", attrs...)
}

// appendSet appends those of the pairs of name and value whose value is not empty.
func appendSet(attrs []slog.Attr, pairs ...string) []slog.Attr {
	for i := 0; i+1 < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			attrs = append(attrs, slog.String(pairs[i], pairs[i+1]))
		}
	}
	return attrs
}
