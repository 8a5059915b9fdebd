package main

import (
	"crypto/tls"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/execauth/execauth/examples/gateway/internal/logqueue"
	"github.com/execauth/execauth/examples/gateway/internal/reload"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
)

// metrics is what /metrics shows. A client chooses the method, subject and resource, so none of them is a label.
type metrics struct {
	registry *prometheus.Registry
	add      promauto.Factory

	decisions, answers *prometheus.CounterVec
	newerVersion       prometheus.Counter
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
	m.newerVersion = m.add.NewCounter(prometheus.CounterOpts{
		Name: "execauth_newer_api_version_total", Help: "Calls in a version of the Execution API that is newer than this gateway.",
	})
	return m
}

func (m *metrics) page() http.Handler { return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{}) }

func (m *metrics) countDecision(d audit.Decision) {
	m.decisions.WithLabelValues(string(d.Stage), string(d.Outcome), string(d.Reason), d.Route).Inc()
	m.decisionTime.WithLabelValues(string(d.Stage)).Observe(d.Duration.Seconds())
}

// countAnswers counts each answer of next, which must leave its route in Request.Pattern.
func (m *metrics) countAnswers(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer := &statusWriter{ResponseWriter: w, request: r, status: http.StatusOK}
		defer func() { // The proxy panics to cut an answer short.
			m.answers.WithLabelValues(strconv.Itoa(answer.status), r.Pattern).Inc()
		}()
		next.ServeHTTP(answer, r)
	})
}

type statusWriter struct {
	http.ResponseWriter
	request *http.Request
	status  int
}

// statusWorkerLeft is nginx's code for an answer that came when its client had gone.
const statusWorkerLeft = 499

func (w *statusWriter) WriteHeader(status int) {
	if w.status = status; w.request.Context().Err() != nil {
		w.status = statusWorkerLeft
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// watchReloads returns the function that counts a reload of one of sources.
func (m *metrics) watchReloads(sources []reload.Source) func(what string, err error) {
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
func (m *metrics) watchCertificate(settings *reload.Followed[tls.Config]) {
	if own := settings.Current().Certificates; len(own) == 0 || own[0].Leaf == nil {
		return
	}
	m.add.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "execauth_certificate_expiry_timestamp_seconds", Help: "When a certificate that the gateway presents expires.",
		ConstLabels: prometheus.Labels{"what": settings.String()},
	}, func() float64 { return float64(settings.Current().Certificates[0].Leaf.NotAfter.Unix()) })
}

func queueMetrics(queue *logqueue.Queue) []prometheus.Collector {
	return []prometheus.Collector{
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "execauth_log_queue_bytes", Help: "Lines of the log that wait to be written.",
		}, func() float64 { return float64(queue.Waiting()) }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{
			Name: "execauth_log_lines_lost_total", Help: "Lines of the log that found its queue full.",
		}, func() float64 { return float64(queue.Lost()) }),
	}
}

// reportEnds shows the Dags that the current policy has on report.
type reportEnds func() *policy.Policy

var reportEnd = prometheus.NewDesc("execauth_report_only_until_timestamp_seconds",
	"When a Dag that is now on report comes under enforcement.", []string{"dag", "bundle"}, nil)

func (reportEnds) Describe(descs chan<- *prometheus.Desc) { descs <- reportEnd }

func (current reportEnds) Collect(values chan<- prometheus.Metric) {
	ends := map[[2]string]int64{} // Several files may have an entry for one Dag.
	for _, e := range current().Entries() {
		if labels := [2]string{e.Dag, e.Bundle}; time.Now().Before(e.ReportOnlyUntil) {
			ends[labels] = max(ends[labels], e.ReportOnlyUntil.Unix())
		}
	}
	for labels, end := range ends {
		values <- prometheus.MustNewConstMetric(reportEnd, prometheus.GaugeValue, float64(end), labels[:]...)
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
