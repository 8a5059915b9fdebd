package reissue

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
)

func TestTheMemoKeepsTwoSecondsOfTokensUpToItsBound(t *testing.T) {
	subject := func(claims tiToken.Claims) (string, error) { return claims.Subject, nil }
	for apart, kept := range map[time.Duration]int{100 * time.Millisecond: 20, 200 * time.Microsecond: 2 * maxSignings} {
		var m memo
		for i := range 10_000 {
			task := fmt.Sprint(i)
			assert.Equal(t, task, testkit.Must(m.do(tiToken.Claims{Subject: task}, time.Unix(0, 0).Add(time.Duration(i)*apart), subject)))
		}
		assert.Equal(t, kept, len(m.current)+len(m.previous))
	}
}
