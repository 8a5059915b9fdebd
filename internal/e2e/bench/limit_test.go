package bench

import (
	"context"
	"net/http"
	"strings"
	"time"
)

// limit is the least that any middleware can do for a token that it has seen: one look-up with no
// lock, the clock, the subject, and a context. It verifies nothing, and is not safe to use.
func limit(f *fleet) http.Handler {
	type claims struct {
		subject string
		expires time.Time
	}
	seen := map[string]*claims{}
	for i, header := range f.headers {
		// Copies, as a server would hold. A string compares with itself for free.
		seen[strings.Clone(strings.TrimPrefix(header, "Bearer "))] = &claims{strings.Clone(f.ids[i]), time.Now().Add(f.cfg.Lifetime)}
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := seen[strings.TrimPrefix(r.Header["Authorization"][0], "Bearer ")]
		if c == nil || time.Now().After(c.expires) || c.subject != r.PathValue("task_instance_id") {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), claimsKey{}, c)))
	})
}

// next is the handler behind an interface, as any middleware has it. Called directly, it would let the compiler drop the context.
var next http.Handler = heartbeat
