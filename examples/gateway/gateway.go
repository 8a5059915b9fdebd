package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/execauth/execauth/examples/gateway/internal/front"
	"github.com/execauth/execauth/examples/gateway/internal/reload"
	"github.com/execauth/execauth/examples/gateway/internal/upstream"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
)

// tokenCacheBytes holds the tokens of about 30,000 workers. The default would take a quarter of a small pod.
const tokenCacheBytes = 48 << 20

// A gateway is the parts of the proxy. A request meets, in order, package
// front, the checks of package execution, and package upstream.
type gateway struct {
	options
	tls       func() *tls.Config // toward workers; nil for plain HTTP
	baseURL   string
	validator *tiToken.Validator
	checkKeys func(context.Context) error
	policy    func() *policy.Policy
	upstreams *upstream.Pool
	bundles   *upstream.Bundles
	putOff    *putOffStarts
	sealer    *seal.Sealer        // nil without -seal-key
	record    *execution.Recorder // nil without -seal-key

	sources   []reload.Source // what a hangup reloads
	decisions *decisionLog
	metrics   *metrics
	log       *slog.Logger
}

// newGateway joins the flags to Airflow's settings.
func newGateway(o options, settings *config.Settings, policies *reload.Followed[policy.Policy], log *slog.Logger) (g *gateway, err error) {
	g = &gateway{
		options: o, baseURL: settings.BaseURL, checkKeys: usableKeys(settings), policy: policies.Current,
		sources: []reload.Source{policies}, decisions: newDecisionLog(log, o.audit), metrics: newMetrics(), log: log,
	}
	g.metrics.watchKeys(settings.KeysLoadedAt)
	tokens := settings.Execution
	tokens.CacheBytes = tokenCacheBytes
	if g.validator, err = tiToken.NewValidator(tokens); err != nil {
		return nil, err
	}

	if o.tlsCert != "" {
		workerTLS, err := front.FollowTLS(o.tlsCert, o.tlsKey, o.clientCA)
		if err != nil {
			return nil, fmt.Errorf("-tls-cert, -tls-key or -client-ca: %w", err)
		}
		g.tls, g.sources = workerTLS.Current, append(g.sources, workerTLS)
		g.metrics.watchCertificate(workerTLS)
	}

	if g.upstreams, err = upstream.NewPool(o.upstreamURLs, g.metrics.add, log); err != nil {
		return nil, fmt.Errorf("-upstream: %w", err)
	}
	if base, err := url.Parse(g.baseURL); err == nil { // Package execution refuses any other.
		g.upstreams.BasePath = strings.TrimSuffix(base.Path, "/")
	}
	if g.upstreams.NeedsTLS() { // Otherwise the files need not be on this host.
		upstreamTLS, err := upstream.FollowTLS(settings.TLS, log)
		if err != nil {
			return nil, fmt.Errorf("[api] ssl_ca_file, ssl_cert, client_ssl_cert or client_ssl_key: %w", err)
		}
		g.upstreams.TLS, g.sources = upstreamTLS.Current, append(g.sources, upstreamTLS)
		g.metrics.watchCertificate(upstreamTLS)
	}

	if len(o.sealKeys) > 0 {
		if err := g.startSealing(); err != nil {
			return nil, fmt.Errorf("-seal-key: %w", err)
		}
	}
	return g, nil
}

// site returns the server that workers call.
func (g *gateway) site() (front.Site, error) {
	api, err := g.api()
	if err != nil {
		return front.Site{}, err
	}
	f := front.Front{TLS: g.tls, Proxies: g.proxies, IdleTimeout: g.idleTimeout, MaxConnections: g.maxConnections, Refused: g.refusedUnread}
	return f.Site("-addr", g.addr, g.metrics.countAnswers(api), g.log), nil
}

// silent takes the place of the library's own log, which would withhold refusals of real tasks. See [decisionLog].
var silent = slog.New(slog.DiscardHandler)

// api returns the Execution API, with Airflow behind each route.
func (g *gateway) api() (*execution.API, error) {
	bearer := middleware.JWTBearer(g.validator, middleware.WithLogger(silent), middleware.WithObserver(g.observe), middleware.WithErrorHandler(answer))
	cfg := execution.Config{
		Authenticate: bearer, BaseURL: g.baseURL, Policy: g.policy,
		NewerVersion: g.countNewerVersion(), Logger: silent, Observer: g.observe,
	}
	airflow := g.upstreams.Proxy(g.proxies)
	start, heartbeat := airflow, airflow
	if g.sealer != nil {
		g.bundles, g.putOff = upstream.NewBundles(g.upstreams.Bundle), newPutOffStarts()
		cfg.Authenticate = func(next http.Handler) http.Handler { return g.sealer.Open(bearer(g.addBundle(next))) }
		cfg.CallerOf, cfg.ReportOnly, cfg.Recorder, cfg.Record = callerOf, g.reportOnly, g.record, g.observeUses()
		start, heartbeat = noteArrival(g.sealer.Start(airflow)), g.sealer.Renew(airflow)
	}

	api, err := execution.New(cfg)
	if err != nil {
		return nil, err
	}
	api.Handle("PATCH /task-instances/{task_instance_id}/run", start)
	api.Handle("PATCH /callbacks/{callback_id}/run", start)
	api.Handle("PUT /task-instances/{task_instance_id}/heartbeat", heartbeat)
	api.Handle("GET /health/ping", g.failWithoutKeys(airflow))
	api.HandleAll(airflow)
	return api, nil
}

// answer hangs up when the gateway has no keys, so that a load balancer can send the worker's retry to another gateway.
func answer(w http.ResponseWriter, r *http.Request, refusal *middleware.Refusal) {
	if refusal.Reason == audit.KeysUnavailable {
		w.Header().Set("Connection", "close")
	}
	middleware.WriteRefusal(w, r, refusal)
}

// failCall reports a passing fault, and answers 503, which the worker retries.
func (g *gateway) failCall(w http.ResponseWriter, r *http.Request, reason audit.Reason, detail string, cause error) {
	refusal := &middleware.Refusal{Status: http.StatusServiceUnavailable, Detail: detail, Reason: reason, Err: cause}
	d := audit.Decision{Stage: audit.Authorize, Outcome: audit.Failed, Reason: reason, Method: r.Method, Route: r.Pattern, Resource: r.URL.Path, Err: refusal}
	if tok, ok := tiToken.FromContext(r.Context()); ok {
		d.Subject = tok.Subject()
	}
	g.observe(r.Context(), d)
	middleware.WriteRefusal(w, r, refusal)
}

func (g *gateway) observe(ctx context.Context, d audit.Decision) {
	g.decisions.observe(ctx, d)
	if g.metricsAddr != "" {
		g.metrics.countDecision(d)
	}
}

// refusedUnread reports a refusal by crypto/tls or net/http, which no handler sees.
func (g *gateway) refusedUnread(remote, status string, reason audit.Reason, cause error) {
	g.observe(front.WithRemote(context.Background(), remote), audit.Decision{Stage: audit.Authenticate, Outcome: audit.Refused, Reason: reason, Err: cause})
	if status != "" {
		g.metrics.answers.WithLabelValues(status, "").Inc()
	}
}

func (g *gateway) countNewerVersion() func(version string) {
	var once sync.Once
	return func(version string) {
		g.metrics.newerVersion.Inc()
		once.Do(func() {
			g.log.Warn("a worker speaks a newer API version than the gateway knows; upgrade the gateway", "version", version, "known", execution.Version)
		})
	}
}
