package keys

import (
	"encoding/json"
	"net/http"

	"github.com/go-jose/go-jose/v4"
)

// MarshalJWKS returns the public halves of the keys in local as a JSON Web Key Set
// (JWKS). Each key is listed with its id and the algorithm that it signs with.
// Secrets have no public half, and are left out.
func MarshalJWKS(local Local) ([]byte, error) {
	set := jose.JSONWebKeySet{Keys: []jose.JSONWebKey{}}
	for _, k := range local.held().keys {
		if k.public != nil {
			set.Keys = append(set.Keys, jose.JSONWebKey{Key: k.public, KeyID: k.ID(), Algorithm: k.Algorithm(), Use: "sig"})
		}
	}
	return json.Marshal(set)
}

// Handler publishes the public keys in local as a JSON Web Key Set (JWKS), for GET
// and HEAD. Each response lists the keys that local holds at that moment, so the
// document follows a [Ring] or a [File]. Handler panics if local is nil.
func Handler(local Local) http.Handler {
	if local == nil {
		panic("keys: Handler needs a key, a ring or a file")
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			w.Header().Set("Allow", "GET, HEAD")
			http.Error(w, "method not allowed", http.StatusMethodNotAllowed)
			return
		}
		doc, err := MarshalJWKS(local)
		if err != nil {
			http.Error(w, "the keys cannot be encoded", http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		// A cached copy would hide a new key from a verifier that came to look for it.
		w.Header().Set("Cache-Control", "no-cache")
		_, _ = w.Write(doc)
	})
}
