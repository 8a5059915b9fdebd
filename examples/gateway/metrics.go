package main

import (
	"context"
	"crypto/tls"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/execauth/execauth/middleware/audit"
)

// metrics is what /metrics shows. A client chooses the method, subject and resource, so none of them is a label.
type metrics struct {
	registry *prometheus.Registry
	add      promauto.Factory

	decisions, answers *prometheus.CounterVec
	decisionTime       *prometheus.HistogramVec
}

func newMetrics() *metrics {
	m := &metrics{registry: prometheus.NewRegistry()}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	m.add = promauto.With(m.registry)
	m.decisions = m.add.NewCounterVec(prometheus.CounterOpts{
		Name: "execauth_decisions_total", Help: "Checks of requests, by result and route template.",
	}, []string{"stage", "outcome", "reason", "route"})
	m.decisionTime = m.add.NewHistogramVec(prometheus.HistogramOpts{
		Name: "execauth_decision_duration_seconds", Help: "Time spent in one check.", Buckets: prometheus.ExponentialBuckets(1e-6, 10, 8),
	}, []string{"stage"})
	m.answers = m.add.NewCounterVec(prometheus.CounterOpts{
		Name: "execauth_responses_total", Help: "Answers to workers, by status and route template. 499 is a worker that left first.",
	}, []string{"code", "route"})
	return m
}

func (m *metrics) page() http.Handler { return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{}) }

func (m *metrics) countDecision(_ context.Context, d audit.Decision) {
	m.decisions.WithLabelValues(string(d.Stage), string(d.Outcome), string(d.Reason), d.Route).Inc()
	m.decisionTime.WithLabelValues(string(d.Stage)).Observe(d.Duration.Seconds())
}

// countAnswers counts each answer of next, which must leave its route in Request.Pattern.
func (m *metrics) countAnswers(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer := &statusWriter{ResponseWriter: w, status: http.StatusOK}
		defer func() { // The proxy panics to cut an answer short.
			if answer.status == http.StatusBadGateway && r.Context().Err() != nil {
				answer.status = 499
			}
			m.answers.WithLabelValues(strconv.Itoa(answer.status), r.Pattern).Inc()
		}()
		next.ServeHTTP(answer, r)
	})
}

type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// watchUpstream gives s its instruments.
func (m *metrics) watchUpstream(s *upstream) {
	server := prometheus.Labels{"upstream": s.url.String()}
	s.latency = m.add.NewHistogram(prometheus.HistogramOpts{
		Name: "execauth_upstream_duration_seconds", Help: "Time until an API server began to answer.", ConstLabels: server,
	})
	failures := m.add.NewCounterVec(prometheus.CounterOpts{
		Name: "execauth_upstream_failures_total", Help: "Connections that failed, and requests that got no answer.", ConstLabels: server,
	}, []string{"cause"})
	s.unreachable, s.unanswered = failures.WithLabelValues("connect"), failures.WithLabelValues("no_answer")
	m.add.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "execauth_upstream_up", Help: "0 while an API server rests after a failed connection, else 1.", ConstLabels: server,
	}, func() float64 { return oneIf(s.restUntil.Load() == nil) })
}

// watchReloads returns the function that counts a reload of one of sources.
func (m *metrics) watchReloads(sources []reloadable) func(what string, err error) {
	reloads := m.add.NewCounterVec(prometheus.CounterOpts{
		Name: "execauth_reloads_total", Help: "Reloads of files, by result.",
	}, []string{"what", "result"})
	lastGood := m.add.NewGaugeVec(prometheus.GaugeOpts{
		Name: "execauth_last_reload_successful", Help: "0 while the files are broken and an older version is in use, else 1.",
	}, []string{"what"})
	for _, source := range sources { // A rate needs the zero before the first count.
		reloads.WithLabelValues(source.String(), "ok")
		reloads.WithLabelValues(source.String(), "failed")
		lastGood.WithLabelValues(source.String()).Set(1)
	}
	return func(what string, err error) {
		result := "ok"
		if err != nil {
			result = "failed"
		}
		lastGood.WithLabelValues(what).Set(oneIf(err == nil))
		reloads.WithLabelValues(what, result).Inc()
	}
}

func (m *metrics) watchKeys(loadedAt func() time.Time) {
	m.add.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "execauth_keys_age_seconds", Help: "Time since the keys that verify tokens were last read. +Inf if they never were.",
	}, func() float64 {
		if at := loadedAt(); !at.IsZero() {
			return time.Since(at).Seconds()
		}
		return math.Inf(1)
	})
}

// watchCertificate shows when the gateway's own certificate expires, if settings has one.
func (m *metrics) watchCertificate(settings *followed[tls.Config]) {
	if own := settings.current().Certificates; len(own) == 0 || own[0].Leaf == nil {
		return
	}
	m.add.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "execauth_certificate_expiry_timestamp_seconds", Help: "When a certificate that the gateway presents expires.",
		ConstLabels: prometheus.Labels{"what": settings.String()},
	}, func() float64 { return float64(settings.current().Certificates[0].Leaf.NotAfter.Unix()) })
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
