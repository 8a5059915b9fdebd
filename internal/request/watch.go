package request

import (
	"errors"
	"net/http"
	"sync/atomic"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// An Issuer adds a token's successor to responses. If its Stage is Exchange,
// only a successful response may carry the successor.
type Issuer struct {
	Stage audit.Stage
	Due   func(*tiToken.TIToken) bool

	// Issue sets or removes the header. If it sets it, it returns the report to make once that has gone out.
	Issue func(http.Header, *http.Request, *Record) (report func())
}

// A watcher is the ResponseWriter of everything inside one middleware.
//
// The watcher nearest to the client knows most about the status. So a watcher
// that can reach another through Unwrap leaves its issuer to that one.
type watcher struct {
	response.Writer
	issuer  *Issuer // nil for JWTBearer, which only watches
	request *http.Request
	rec     *Record
	slot    *Slot // in place of rec, if JWTBearer is further in

	decider *watcher                // this watcher, or the outermost that it can reach
	joined  atomic.Pointer[watcher] // the innermost that left its issuer here
	next    *watcher                // the one that joined before this one
	failed  atomic.Bool             // a watcher that shares this decider saw a failure

	uncached atomic.Bool // see KeepOutOfCaches

	outermost bool   // of all on the request, reachable or not
	report    func() // of the token in the headers
}

// Watch serves r with next, and lets issuer add a token as the headers go out.
// rec is nil if JWTBearer has not run yet.
func Watch(w http.ResponseWriter, r *http.Request, rec *Record, issuer *Issuer, next http.Handler) {
	p := &watcher{issuer: issuer, request: r, rec: rec}
	p.Writer = response.Writer{ResponseWriter: w, Hook: p}
	p.join(w)
	if rec == nil {
		p.slot, p.request = expect(r)
		p.outermost = p.request != r
	} else if rec.Token.Scope() == tiToken.ScopeWorkload {
		p.outermost = !rec.Verdicts().watched.Swap(true)
	}

	panicked := true
	defer func() { p.finish(panicked) }()
	Serve(next, p, p.request, r)
	panicked = false
}

func (p *watcher) join(w http.ResponseWriter) {
	if p.decider = deciderOf(w); p.decider == nil {
		p.decider = p
		return
	}
	for p.next = p.decider.joined.Load(); !p.decider.joined.CompareAndSwap(p.next, p); {
		p.next = p.decider.joined.Load()
	}
}

func deciderOf(w http.ResponseWriter) *watcher {
	for layer := range response.Layers(w) {
		if outer, ok := layer.(*watcher); ok {
			return outer.decider
		}
	}
	return nil
}

// KeepOutOfCaches has a watcher further out, if there is one, forbid caching as
// the headers go out. Under gin, a handler writes past any writer further in.
func KeepOutOfCaches(w http.ResponseWriter) {
	if p := deciderOf(w); p != nil {
		p.uncached.Store(true)
	}
}

// record returns nil unless a client presented a valid token: an in-process caller must not earn one.
func (p *watcher) record() *Record {
	rec := p.rec
	if p.slot != nil {
		rec = p.slot.Load()
	}
	if rec == nil || rec.Raw == nil {
		return nil
	}
	return rec
}

// WriteHeader looks at every status, since behind gin or a buffer the last one counts.
func (p *watcher) WriteHeader(status int) {
	if status >= http.StatusMultipleChoices || status == http.StatusSwitchingProtocols {
		p.fail()
	}
	p.Writer.WriteHeader(status)
}

// fail rules out an exchange, and takes back its token unless that has gone out.
func (p *watcher) fail() {
	p.decider.failed.Store(true)
	if p.decider != p || !p.holdsExchange() {
		return
	}
	p.Header().Del(renewal.Header)
	if p.Unsent() {
		p.record().Verdicts().exchanged.Store(nil)
	}
}

func (p *watcher) holdsExchange() bool {
	rec := p.record()
	return rec != nil && rec.Verdicts().exchanged.Load() != nil && p.Header().Get(renewal.Header) != ""
}

// BeforeHeaders implements response.Hook.
func (p *watcher) BeforeHeaders(http.ResponseWriter, int) { p.offerAll(false) }

// offerAll runs the issuers from the inside out.
func (p *watcher) offerAll(silent bool) {
	if p.decider != p {
		return
	}
	for inner := p.joined.Load(); inner != nil; inner = inner.next {
		p.offer(inner, silent)
	}
	p.offer(p, silent)
	if p.outermost && p.holdsExchange() {
		p.report = func() {
			if report := p.record().Verdicts().exchanged.Load(); report != nil {
				(*report)()
			}
		}
	}
	if p.uncached.Load() {
		response.NoStore(p.Header())
	}
}

// offer runs the issuer of q. silent means that the handler has returned, and wrote nothing through p.
func (p *watcher) offer(q *watcher, silent bool) {
	rec := q.record()
	if rec == nil || q.issuer == nil || !q.issuer.Due(rec.Token) {
		return
	}
	f, inFramework := response.InFramework(p.ResponseWriter)
	exchange := q.issuer.Stage == audit.Exchange
	switch {
	// A custom error handler may answer a refusal with 200.
	case exchange && (p.failed.Load() || rec.Verdicts().Refused.Load() || f.Status >= http.StatusMultipleChoices):
	case f.Sent:
		p.withhold(rec, q.issuer.Stage, errBypassed)
	case exchange && silent && (inFramework || Route(q.request) == "" && !response.IsBare(p.ResponseWriter)):
		p.withhold(rec, audit.Exchange, errStatusUnknown)
	default:
		report := q.issuer.Issue(p.Header(), q.request, rec)
		if report != nil && exchange {
			rec.Verdicts().exchanged.Store(&report) // for the outermost watcher to make
		} else if report != nil || p.Header().Get(renewal.Header) == "" {
			p.report = report
		}
	}
}

// finish settles a response whose handler has ended, and reports the token that went out.
func (p *watcher) finish(panicked bool) {
	silent := !p.Decided()
	p.Decide()
	if panicked {
		p.fail()
	} else if silent {
		p.offerAll(true)
	}
	if p.decider == p && p.holdsExchange() {
		if p.Unsent() {
			p.fail()
			p.withhold(p.record(), audit.Exchange, errStatusUnknown)
		} else if _, ok := response.InFramework(p.ResponseWriter); !ok && silent && p.outermost {
			p.ResponseWriter.WriteHeader(http.StatusOK) // The token leaves with this status, and no later one.
		}
	}
	if p.report != nil && !response.TimedOut(p.ResponseWriter, p.request) {
		p.report()
	}
}

const mountOutermost = "; wrap the whole router or engine, as in reissue.ReissueMiddleware(gen)(engine), and see docs/mounting.md"

var (
	errBypassed      = errors.New("the headers went out before a new token could be added" + mountOutermost)
	errStatusUnknown = errors.New("the handler returned with no final status, and a framework may still write an error" + mountOutermost)
)

func (p *watcher) withhold(rec *Record, stage audit.Stage, cause error) {
	rec.Report(p.request, rec.Start(), audit.Decision{
		Stage: stage, Outcome: audit.Failed, Reason: audit.WiringFault,
		Route: rec.Route(p.request), Subject: rec.Token.Subject(), Err: cause,
	})
}
