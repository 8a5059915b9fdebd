package request

import (
	"errors"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware/audit"
)

// A watcher is the ResponseWriter of everything inside one middleware. The outermost
// watcher of a request is its decider. This is the whole rule:
//
//  1. Each issuer has one turn to put a token in the headers. The turn comes when the
//     headers pass the issuer's watcher or the decider; gin's handlers write past all but
//     the decider. If the handler writes nothing, the turn comes when the handler returns.
//  2. An exchange is only for a success. A watcher that sees any other status, or a
//     panic, takes an exchanged token out of the headers again.
//  3. So an exchanged token may wait in the headers only while the decider is sure to
//     see the status. Otherwise the token is withheld and the log says why.
//     If a token still waits when the decider ends, the decider sends 200 itself.
//  4. The decider reports the token that it saw go out.
type watcher struct {
	response.Writer
	issuer  *Issuer // nil for JWTBearer, which only watches
	request *http.Request
	rec     *Record // nil if JWTBearer is further in
	decider *watcher

	// A handler may run on another goroutine than the decider, as under http.TimeoutHandler.
	hadTurn  atomic.Bool
	uncached atomic.Bool // see KeepOutOfCaches

	// The rest is a decider's.
	slot    *slot // if JWTBearer is further in
	carried bool  // the headers went out with a token
	mu      sync.Mutex
	inside  []*watcher // the request's other watchers, from the outside in
}

// Watch serves r with next, and lets issuer add a token as the headers go out.
// rec is nil if JWTBearer has not run yet.
func Watch(w http.ResponseWriter, r *http.Request, rec *Record, issuer *Issuer, next http.Handler) {
	p := &watcher{issuer: issuer, request: r, rec: rec}
	p.Writer = response.Writer{ResponseWriter: w, Hook: p}
	p.enlist()

	panicked := true
	defer func() { p.finish(panicked) }()
	Serve(next, p, p.request, r)
	panicked = false
}

// BeforeHeaders implements response.Hook. It gives the issuers their turns, from the inside out.
func (p *watcher) BeforeHeaders(_ http.ResponseWriter, status int) {
	p.mu.Lock()
	inside := p.inside
	p.mu.Unlock()
	for _, inner := range slices.Backward(inside) {
		p.giveTurn(inner, status)
	}
	p.giveTurn(p, status)

	p.carried = p.held() != nil
	if p.uncached.Load() {
		response.NoStore(p.Header())
	}
}

// giveTurn lets the asker's issuer put a token in this watcher's headers.
func (p *watcher) giveTurn(asker *watcher, status int) {
	rec := asker.record()
	if rec == nil || asker.issuer == nil || !asker.issuer.Due(rec.Token) || asker.hadTurn.Swap(true) {
		return
	}
	// A custom error handler may answer a refusal with 200.
	if asker.exchanges() && (!isSuccess(status) || rec.Verdicts().Refused.Load()) {
		return
	}
	if framework, _ := response.InFramework(p.ResponseWriter); framework.Sent && !p.deciderSeesStatus() {
		p.advise(rec, asker.issuer.Stage, errBypassed)
		return
	}

	r := p.request
	if asker != p {
		r = r.WithContext(asker.request.Context()) // The asker's request itself may be in use on another goroutine.
	}
	if report := asker.issuer.Issue(p.Header(), r, rec); report != nil {
		rec.Verdicts().issued.Store(&issued{exchanged: asker.exchanges(), report: report})
	} else if instead := rec.Verdicts().Instead.Swap(nil); instead != nil {
		p.Replace(*instead, r)
	}
}

// WriteHeader looks at every status, since behind gin or a buffer the last one counts.
func (p *watcher) WriteHeader(status int) {
	if !isSuccess(status) && response.IsFinal(status) {
		p.takeBack()
	}
	p.Writer.WriteHeader(status)
}

// takeBack ends the exchange of a request that has not succeeded.
func (p *watcher) takeBack() {
	if p.exchanges() {
		p.hadTurn.Store(true)
	}
	if !p.holdsExchange() {
		return
	}
	p.Header().Del(renewal.Header)
	if framework, _ := response.InFramework(p.ResponseWriter); framework.Holding {
		p.record().Verdicts().issued.Store(nil) // The decider may have seen it pass, but it never left.
	}
}

// finish settles a response whose handler has ended.
func (p *watcher) finish(panicked bool) {
	silent := !p.Decided()
	p.Decide()
	if panicked {
		p.takeBack()
	} else if silent {
		p.BeforeHeaders(p.ResponseWriter, http.StatusOK)
	}

	if p.holdsExchange() {
		framework, _ := response.InFramework(p.ResponseWriter)
		switch statusToCome := framework.Holding || silent && !framework.Sent; {
		case statusToCome && !p.deciderSeesStatus():
			p.takeBack()
			p.carried = false
			p.advise(p.record(), audit.Exchange, errStatusUnknown)
		case statusToCome && p == p.decider:
			p.ResponseWriter.WriteHeader(http.StatusOK)
		}
	}

	if rec := p.record(); rec != nil && p == p.decider {
		rec.Verdicts().decider.Store(nil)
		if token := rec.Verdicts().issued.Load(); token != nil && p.carried && !response.TimedOut(p.ResponseWriter, p.request) {
			token.report()
		}
	}
}

// deciderSeesStatus reports whether a status that is still to come must pass the decider. That
// fails inside gin or echo, and behind what may be the writer of an unknown framework.
func (p *watcher) deciderSeesStatus() bool {
	_, inKnownFramework := response.InFramework(p.ResponseWriter)
	return response.IsPlain(p.decider.ResponseWriter, inKnownFramework || p.record().Route(p.request) != "")
}

// held returns the token of ours that is in this watcher's headers, if any. A proxied token is not ours.
func (p *watcher) held() *issued {
	if rec := p.record(); rec != nil {
		if token := rec.Verdicts().issued.Load(); token != nil && p.Header().Get(renewal.Header) != "" {
			return token
		}
	}
	return nil
}

func (p *watcher) holdsExchange() bool {
	token := p.held()
	return token != nil && token.exchanged
}

func (p *watcher) exchanges() bool { return p.issuer != nil && p.issuer.Stage == audit.Exchange }

func isSuccess(status int) bool {
	return status >= http.StatusOK && status < http.StatusMultipleChoices
}

const mountOutermost = "; wrap the whole router or engine, as in reissue.ReissueMiddleware(gen)(engine), and see docs/routers.md"

var (
	errBypassed      = errors.New("the headers went out before a new token could be added" + mountOutermost)
	errStatusUnknown = errors.New("the handler returned with no final status, and a framework may still write an error" + mountOutermost)
)

// advise tells whoever mounted the middleware why a token was withheld.
func (p *watcher) advise(rec *Record, stage audit.Stage, cause error) {
	rec.Report(p.request, rec.Start(), audit.Decision{
		Stage: stage, Outcome: audit.Failed, Reason: audit.WiringFault,
		Route: rec.Route(p.request), Subject: rec.Token.Subject(), Err: cause,
	})
}
