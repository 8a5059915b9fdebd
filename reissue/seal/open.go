package seal

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"
	"time"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// Open replaces an envelope in the Authorization header with the token inside, and
// attaches the task for [FromContext]. Mount it before middleware.JWTBearer, on every route.
//
// Open answers 403 to an envelope that was changed, whose key it lacks, or that comes
// with another client certificate than the one that started the task. That answer has the header
// Execauth-Envelope, by which "tokentool doctor" knows a proxy that seals.
//
// Open passes a bare token on unchanged, so a rule must refuse a request for which FromContext returns false.
//
// Open also takes every token that is not an envelope out of Refreshed-API-Token.
// Airflow renews a token on any answer, and a worker could take that token past the proxy.
func (s *Sealer) Open(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		inner := r
		if presented := request.Bearer(r); isEnvelope(presented) {
			start := s.reporter.Start()
			e, err := s.keys.Load().open(presented)
			if err == nil && e.task.Certificate != thumbprint(r) {
				err = errors.New("seal: the envelope did not come with the client certificate that started its task")
			}
			if err != nil {
				w.Header().Set("Execauth-Envelope", "refused")
				s.refuse(w, r, start, audit.Authenticate, &middleware.Refusal{
					Status: http.StatusForbidden, Detail: "Invalid auth token", Reason: audit.BadEnvelope, Err: err,
				})
				return
			}
			inner = withToken(context.WithValue(r.Context(), contextKey{}, e), r, *e.token)
		}

		out := &sealedOnly{}
		out.Writer = response.Writer{ResponseWriter: w, Hook: out}
		defer out.BeforeHeaders(w, 0) // for a handler that wrote nothing, and for trailers
		request.Serve(next, out, inner, r)
	})
}

// withToken returns a copy of r whose only credential is token.
func withToken(ctx context.Context, r *http.Request, token string) *http.Request {
	r = r.WithContext(ctx)
	r.Header = r.Header.Clone()
	r.Header["Authorization"] = []string{"Bearer " + token}
	return r
}

func thumbprint(r *http.Request) string {
	if r.TLS == nil || len(r.TLS.PeerCertificates) == 0 {
		return ""
	}
	sum := sha256.Sum256(r.TLS.PeerCertificates[0].Raw)
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

// sealedOnly is a ResponseWriter that lets no bare token out.
type sealedOnly struct{ response.Writer }

// WriteHeader covers informational answers too.
func (w *sealedOnly) WriteHeader(status int) {
	w.BeforeHeaders(w.ResponseWriter, status)
	w.Writer.WriteHeader(status)
}

// BeforeHeaders implements response.Hook.
func (*sealedOnly) BeforeHeaders(w http.ResponseWriter, _ int) {
	h := w.Header()
	if values := h[renewal.Header]; len(values) > 1 || len(values) == 1 && !isEnvelope(values[0]) {
		delete(h, renewal.Header)
	}
	delete(h, http.TrailerPrefix+renewal.Header)
}

func (s *Sealer) refuse(w http.ResponseWriter, r *http.Request, start time.Time, stage audit.Stage, f *middleware.Refusal) {
	s.report(r, start, stage, f)
	response.Challenge(w.Header(), f.Status)
	middleware.WriteRefusal(w, r, f)
}

func (s *Sealer) report(r *http.Request, start time.Time, stage audit.Stage, f *middleware.Refusal) {
	d := audit.Decision{Stage: stage, Outcome: request.Outcome(f.Status), Reason: f.Reason, Err: f}
	if tok, ok := tiToken.FromContext(r.Context()); ok {
		d.Subject = tok.Subject()
	}
	s.reporter.Report(r, start, d)
}
