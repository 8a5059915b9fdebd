package main

import (
	"context"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// A gateway is the settings of the proxy. A request meets, in order, the check
// of its path, the checks of its route, and Airflow.
type gateway struct {
	upstream  *url.URL
	basePath  string // that of [api] base_url: "" or "/airflow"
	validator *tiToken.Validator
	policy    func() *policy
	observers []audit.Observer
	log       *slog.Logger
}

func (g gateway) handler() http.Handler {
	g.observers = append([]audit.Observer{logRefusals(g.log)}, g.observers...)
	authenticate := middleware.JWTBearer(g.validator, middleware.WithLogger(slog.New(slog.DiscardHandler)), middleware.WithObserver(g.observe))
	root := g.basePath + executionPath
	outside := http.HandlerFunc(g.refuseOutside)
	routes := newDispatcher(newRouter(root, authenticate, g.policy, newProxy(g.upstream, g.log)), root, outside)

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = withRemote(r, r.RemoteAddr)
		if path, inside := strings.CutPrefix(r.URL.Path, routes.root); inside && !isUnambiguous(path) {
			g.refuse(w, r, forbidden(audit.BadRequest, "Ambiguous path"))
			return
		}
		routes.ServeHTTP(w, r)
	})
}

func (g gateway) observe(ctx context.Context, d audit.Decision) {
	for _, observe := range g.observers {
		observe(ctx, d)
	}
}

// refuseOutside answers for the REST API and the UI, which are not for workers.
func (g gateway) refuseOutside(w http.ResponseWriter, r *http.Request) {
	refusal := forbidden(audit.BadRequest, "The path is outside the Execution API")
	if r.Header.Get("Airflow-API-Version") == "" { // Only the Task SDK would take a 404 for a missing variable.
		refusal.Status, refusal.Detail = http.StatusNotFound, "Not Found"
	}
	g.refuse(w, r, refusal)
}

// refuse reports and answers a request that no middleware has judged.
func (g gateway) refuse(w http.ResponseWriter, r *http.Request, refusal *middleware.Refusal) {
	g.observe(r.Context(), audit.Decision{
		Stage: audit.Authorize, Outcome: audit.Refused, Reason: refusal.Reason,
		Method: r.Method, Route: r.Pattern, Resource: r.URL.Path, Err: refusal,
	})
	middleware.WriteRefusal(w, r, refusal)
}
