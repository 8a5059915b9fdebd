package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

// usableKeys returns a check that fails only if no token can be verified. Stale keys still verify.
func usableKeys(settings *config.Settings) func(context.Context) error {
	return func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond) // Kubernetes gives a probe one second.
		defer cancel()
		if err := settings.Health(ctx); errors.Is(err, keys.ErrUnavailable) {
			return err
		}
		return nil
	}
}

// probes returns the handler of the metrics and the probes. Readiness fails once running
// ends. It does not depend on Airflow, whose outage would take every gateway out at once.
func (g *gateway) probes(running context.Context) http.Handler {
	pages := http.NewServeMux()
	pages.Handle("GET /metrics", g.metrics.page())
	pages.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	pages.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		switch {
		case running.Err() != nil:
			http.Error(w, "shutting down", http.StatusServiceUnavailable)
		case g.checkKeys(r.Context()) != nil:
			http.Error(w, "no usable keys; see the log", http.StatusServiceUnavailable)
		default:
			fmt.Fprintln(w, "ok")
		}
	})
	return pages
}

// failWithoutKeys keeps Airflow's ping from vouching for a gateway that would answer every task with 503.
func (g *gateway) failWithoutKeys(airflow http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := g.checkKeys(r.Context())
		if err == nil {
			airflow.ServeHTTP(w, r)
			return
		}
		g.failCall(w, r, audit.KeysUnavailable, "Authentication is unavailable", err)
	})
}
