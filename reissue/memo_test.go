package reissue

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

func TestTheMemoKeepsTwoSecondsOfTokens(t *testing.T) {
	var m memo
	for i := range int64(1000) { // ten a second
		testkit.Must(m.do(fmt.Sprint(i), time.UnixMilli(100*i), func() (string, error) { return "fresh", nil }))
	}
	assert.Equal(t, 20, len(m.current)+len(m.previous))
}
