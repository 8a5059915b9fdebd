package keys_test

import (
	"strings"
	"testing"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

func BenchmarkVerifyWithASecret(b *testing.B) {
	key, input := testkit.Key("HS512"), strings.Repeat("x", 330) // as long as a task token's header and claims
	signature := testkit.Must(key.Sign(input))
	b.ReportAllocs()
	for b.Loop() {
		if !key.Verify("HS512", input, signature) {
			b.Fatal("refused")
		}
	}
}

func BenchmarkFind(b *testing.B) {
	secret, pair := testkit.Key("HS512"), testkit.Key("RS256")
	jwks := testkit.Must(keys.NewJWKS(serving(testkit.JWKS(testkit.Key("EdDSA"), pair))))
	defer jwks.Close()
	for _, row := range []struct {
		name string
		set  keys.Set
		key  *keys.Key
	}{
		{"secret", secret, secret}, {"key pair", pair, pair},
		{"ring", testkit.Must(keys.NewRing(pair, secret)), pair}, {"JWKS", jwks, pair},
	} {
		b.Run(row.name, func(b *testing.B) {
			ctx, id, algorithm := b.Context(), row.key.ID(), row.key.Algorithm()
			for b.Loop() {
				if _, err := row.set.Find(ctx, id, algorithm); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
