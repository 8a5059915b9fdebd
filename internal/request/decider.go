package request

import (
	"context"
	"net/http"
	"sync/atomic"

	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// An Issuer adds a token's successor to responses. If its Stage is Exchange,
// only a successful response may carry the successor.
type Issuer struct {
	Stage audit.Stage
	Due   func(*tiToken.TIToken) bool

	// Issue sets or removes the header. If Issue sets the header, it returns the report to make once
	// the header has gone out. If the handler's answer must not go out, Issue sets Verdicts.Instead.
	Issue func(http.Header, *http.Request, *Record) (report func())
}

// issued describes the token that an Issuer has put in the headers.
type issued struct {
	exchanged bool
	report    func()
}

// A slot is where a decider outside JWTBearer waits for the request's record.
type slot struct {
	decider   *watcher
	presented *string // where fmt does not look
	rec       atomic.Pointer[Record]
}

// slotFor returns the slot in ctx, if that waits for this token. A handler
// may make requests with other tokens on the same context.
func slotFor(ctx context.Context, presented string) *slot {
	if s, ok := ctx.Value((*slot)(nil)).(*slot); ok && *s.presented == presented {
		return s
	}
	return nil
}

// enlist finds the request's decider. If there is none, this watcher becomes the decider.
func (p *watcher) enlist() {
	p.decider = p
	if p.rec == nil {
		presented := Bearer(p.request)
		if s := slotFor(p.request.Context(), presented); s != nil {
			p.join(s.decider)
			return
		}
		p.slot = &slot{decider: p, presented: &presented}
		p.request = p.request.WithContext(context.WithValue(p.request.Context(), (*slot)(nil), p.slot))
		return
	}

	if outer := p.rec.Verdicts().decider.Load(); outer != nil {
		p.rec.NoteRoute(p.request) // The decider may be outside the router.
		p.join(outer)
		return
	}
	p.rec.Verdicts().decider.Store(p)
}

func (p *watcher) join(decider *watcher) {
	p.decider = decider
	decider.mu.Lock()
	defer decider.mu.Unlock()
	decider.inside = append(decider.inside, p)
}

// record returns nil unless a client presented a valid token: an in-process caller must not earn a real token.
func (p *watcher) record() *Record {
	rec := p.rec
	if rec == nil {
		rec = p.decider.slot.rec.Load()
	}
	if rec == nil || rec.Raw == nil {
		return nil
	}
	return rec
}

// KeepOutOfCaches has a watcher further out, if there is one, forbid caching as
// the headers go out. Under gin, a handler writes past any writer further in.
func KeepOutOfCaches(w http.ResponseWriter) {
	for layer := range response.Layers(w) {
		if p, ok := layer.(*watcher); ok {
			p.uncached.Store(true)
		}
	}
}
