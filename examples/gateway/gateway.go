package main

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net/http"
	"strings"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// A gateway is the parts of the proxy. A request meets, in order, the check
// of its path, the check of its token, the rules of its route, and Airflow.
type gateway struct {
	tls       func() *tls.Config // toward workers; nil for plain HTTP
	proxies   trustedProxies
	basePath  string // that of [api] base_url: "" or "/airflow"
	validator *tiToken.Validator
	checkKeys func(context.Context) error
	policy    func() *policy
	upstreams *upstreams
	privilege *leastPrivilege // nil without -seal-key

	sources   []reloadable // what a hangup reloads
	observers []audit.Observer
	metrics   *metrics
	log       *slog.Logger
}

// site returns the server that workers call.
func (g gateway) site(addr string) site {
	s := newSite("-addr", addr, g.metrics.countAnswers(g.handler()), g.log)
	s.adapt = workerFront{tls: g.tls, proxies: g.proxies, refused: g.refusedUnread}.install(s.server)
	return s
}

func (g gateway) handler() http.HandlerFunc {
	root := g.basePath + executionPath
	airflow := g.airflow()
	if g.privilege != nil {
		airflow = g.sealed(root, airflow)
	}
	router := newRouter(root, g.authenticate(), g.policy, airflow)
	routes := newDispatcher(router, root, http.HandlerFunc(g.refuseOutside))

	return func(w http.ResponseWriter, r *http.Request) {
		if path, inside := strings.CutPrefix(r.URL.Path, routes.root); inside && !isUnambiguous(path) {
			g.refuse(w, r, forbidden(audit.BadRequest, "Ambiguous path"))
			return
		}
		routes.ServeHTTP(w, r)
	}
}

// authenticate returns the first middleware of every route that is not public.
func (g gateway) authenticate() func(http.Handler) http.Handler {
	silent := middleware.WithLogger(slog.New(slog.DiscardHandler)) // See logRefusals.
	bearer := middleware.JWTBearer(g.validator, silent, middleware.WithObserver(g.observe))
	if g.privilege == nil {
		return bearer
	}
	return func(next http.Handler) http.Handler { return g.privilege.sealer.Open(bearer(next)) }
}

// airflow returns the handler in which every route ends, public or not.
func (g gateway) airflow() http.Handler {
	return g.failPingWithoutKeys(newProxy(g.upstreams, g.proxies, g.log))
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

// refuse reports and answers a request that no middleware has refused.
func (g gateway) refuse(w http.ResponseWriter, r *http.Request, refusal *middleware.Refusal) {
	d := audit.Decision{
		Stage: audit.Authorize, Outcome: audit.Refused, Reason: refusal.Reason,
		Method: r.Method, Route: r.Pattern, Resource: r.URL.Path, Err: refusal,
	}
	if missing, ok := errors.AsType[missingGrant](refusal.Err); ok {
		d.Resource = missing.name
	}
	if refusal.Status >= http.StatusInternalServerError {
		d.Outcome = audit.Failed
	}
	if tok, ok := tiToken.FromContext(r.Context()); ok {
		d.Subject = tok.Subject()
	}
	g.observe(r.Context(), d)
	middleware.WriteRefusal(w, r, refusal)
}

// refusedUnread reports a refusal by crypto/tls or net/http, which no handler sees.
// status is empty if the client got no answer in HTTP.
func (g gateway) refusedUnread(remote, status string, reason audit.Reason, cause error) {
	g.observe(withRemote(context.Background(), remote), audit.Decision{Stage: audit.Authenticate, Outcome: audit.Refused, Reason: reason, Err: cause})
	if status != "" {
		g.metrics.answers.WithLabelValues(status, "").Inc()
	}
}
