package main

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/reissue/seal"
)

// strangerBurst is how many refusals for one reason are logged in a window, when no token was verified.
const strangerBurst = 100

// logRefusals returns an observer that logs one line for each request that is not let through.
// It takes the place of the library's own log, which would withhold refusals of real tasks too.
func logRefusals(log *slog.Logger) audit.Observer {
	strangers := newThrottle(log, strangerBurst)
	return func(ctx context.Context, d audit.Decision) {
		if d.Outcome == audit.Allowed || d.Subject == "" && !strangers.allow(string(d.Reason)) {
			return
		}
		level := slog.LevelWarn
		if d.Outcome == audit.Failed {
			level = slog.LevelError
		}
		attrs := []slog.Attr{slog.Any("", d), slog.String("remote", remoteOf(ctx))}
		if task, _ := seal.FromContext(ctx); task.DagID != "" {
			attrs = append(attrs, slog.String("dag", task.DagID), slog.String("run", task.RunID))
		}
		if missing, ok := errors.AsType[missingGrant](d.Err); ok {
			attrs = append(attrs, slog.String("grant", missing.kind))
		}
		log.LogAttrs(ctx, level, "auth "+string(d.Outcome), attrs...)
	}
}

// logAllowed returns the observer of -audit, which logs the decisions that [logRefusals] does not.
func logAllowed(log *slog.Logger) audit.Observer {
	logDecision := audit.Log(log)
	return func(ctx context.Context, d audit.Decision) {
		if d.Outcome == audit.Allowed {
			logDecision(ctx, d)
		}
	}
}

// forbidden is a refusal that makes a task fail. The Task SDK takes any status but
// 401 and 403 to mean that a variable does not exist, and gives the task its default.
func forbidden(reason audit.Reason, detail string) *middleware.Refusal {
	return &middleware.Refusal{Status: http.StatusForbidden, Reason: reason, Detail: detail}
}

type remoteKey struct{}

// withRemote lets an observer, which gets only a context, name the client.
func withRemote(ctx context.Context, remote string) context.Context {
	return context.WithValue(ctx, remoteKey{}, remote)
}

func remoteOf(ctx context.Context) string {
	remote, _ := ctx.Value(remoteKey{}).(string)
	return remote
}
