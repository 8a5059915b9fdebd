package request

import (
	"errors"
	"net/http"
	"reflect"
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

// A watcher is the ResponseWriter of everything inside one middleware. It runs
// its issuer when the handler writes.
//
// Under gin or echo a handler may write past the watcher, or leave its status for
// later. So a watcher that can reach another on the same response, through Unwrap,
// joins that one, which then runs the issuer and has the last word on its token.
type watcher struct {
	response.Writer
	issuer  *Issuer // nil for JWTBearer, which only watches
	request *http.Request
	rec     *Record
	slot    *Slot // in place of rec, if JWTBearer is further in

	decider *watcher                // this watcher, or the outermost that it can reach
	joined  atomic.Pointer[watcher] // the innermost that joined this one
	next    *watcher                // the one that joined before this one

	// These are atomic because a handler may run on another goroutine than the decider.
	renewed  atomic.Pointer[func()] // of a decider: the report of a renewal
	failed   atomic.Bool            // of a decider: it or one that joined saw a failure
	uncached atomic.Bool            // of a decider: see KeepOutOfCaches
	offered  atomic.Bool            // the issuer has run

	outermost bool // of all on the request, reachable or not
	carried   bool // the headers went out with a token
}

// Watch serves r with next, and lets issuer add a token as the headers go out.
// rec is nil if JWTBearer has not run yet.
func Watch(w http.ResponseWriter, r *http.Request, rec *Record, issuer *Issuer, next http.Handler) {
	p := &watcher{issuer: issuer, request: r, rec: rec}
	p.Writer = response.Writer{ResponseWriter: w, Hook: p}
	if rec == nil {
		p.slot, p.request = expect(r)
		p.outermost = p.request != r
	} else if rec.Token.Scope() != tiToken.ScopeExecution {
		p.outermost = !rec.Verdicts().watched.Swap(true)
	}
	p.join(deciderOf(w))

	panicked := true
	defer func() { p.finish(panicked) }()
	Serve(next, p, p.request, r)
	panicked = false
}

func deciderOf(w http.ResponseWriter) *watcher {
	for layer := range response.Layers(w) {
		if outer, ok := layer.(*watcher); ok {
			return outer.decider
		}
	}
	return nil
}

// join makes outer the decider, unless a handler is making a request of its own: with another token, or into other headers.
func (p *watcher) join(outer *watcher) {
	p.decider = p
	if outer == nil || p.presented() != outer.presented() || reflect.ValueOf(p.Header()).Pointer() != reflect.ValueOf(outer.Header()).Pointer() {
		return
	}
	p.decider = outer
	for p.next = outer.joined.Load(); !outer.joined.CompareAndSwap(p.next, p); {
		p.next = outer.joined.Load()
	}
}

func (p *watcher) presented() string {
	if p.slot != nil {
		return *p.slot.presented
	}
	if p.rec.Raw != nil {
		return *p.rec.Raw
	}
	return ""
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
	if p.holdsExchange() {
		p.Header().Del(renewal.Header)
		if p.Unsent() {
			p.record().Verdicts().exchanged.Store(nil)
		}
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
	for inner := p.joined.Load(); inner != nil; inner = inner.next {
		p.offer(inner, silent)
	}
	p.offer(p, silent)
	p.carried = (p.renewed.Load() != nil || p.outermost) && p.Header().Get(renewal.Header) != ""
	if p.uncached.Load() {
		response.NoStore(p.Header())
	}
}

// offer runs the issuer of q. silent means that the handler has returned, and wrote nothing through p.
func (p *watcher) offer(q *watcher, silent bool) {
	rec := q.record()
	if rec == nil || q.issuer == nil || !q.issuer.Due(rec.Token) || q.offered.Swap(true) {
		return
	}
	f, inFramework := response.InFramework(p.ResponseWriter)
	exchange := q.issuer.Stage == audit.Exchange
	switch {
	// A custom error handler may answer a refusal with 200.
	case exchange && (p.decider.failed.Load() || rec.Verdicts().Refused.Load() || f.Status >= http.StatusMultipleChoices):
	case f.Sent:
		p.withhold(rec, q.issuer.Stage, errBypassed)
	case exchange && silent && (inFramework || rec.Route(q.request) == "" && !response.IsBare(p.ResponseWriter)):
		p.withhold(rec, audit.Exchange, errStatusUnknown)
	default:
		if report := q.issuer.Issue(p.Header(), q.request, rec); report != nil && exchange {
			rec.Verdicts().exchanged.Store(&report)
		} else if report != nil {
			p.decider.renewed.Store(&report)
		}
	}
}

// finish settles a response whose handler has ended.
func (p *watcher) finish(panicked bool) {
	silent := !p.Decided()
	p.Decide()
	if panicked {
		p.fail()
	}
	if p.decider != p {
		return
	}
	if silent && !panicked {
		p.offerAll(true)
	}
	if p.holdsExchange() {
		if p.Unsent() {
			p.fail()
			p.withhold(p.record(), audit.Exchange, errStatusUnknown)
		} else if _, ok := response.InFramework(p.ResponseWriter); !ok && silent && p.outermost {
			p.ResponseWriter.WriteHeader(http.StatusOK) // The token leaves with this status, and no later one.
		}
	}
	if p.carried && !response.TimedOut(p.ResponseWriter, p.request) {
		p.reportToken()
	}
}

// reportToken tells of the token that went out. Only the outermost watcher can know that of an exchange.
func (p *watcher) reportToken() {
	report := p.renewed.Load()
	if rec := p.record(); report == nil && rec != nil {
		report = rec.Verdicts().exchanged.Load()
	}
	if report != nil {
		(*report)()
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
