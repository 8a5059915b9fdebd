package policy_test

import (
	"fmt"
	"log"

	"github.com/execauth/execauth/middleware/policy"
)

func ExamplePolicy_Check() {
	// A program would call policy.Load("policy.yaml").
	rules, err := policy.Parse(policy.File{Name: "policy.yaml", Data: []byte(`
deny:
  connections: [pg_admin]
dags:
  etl:
    grants:
      "connections:read": ["pg_*"]
`)})
	if err != nil {
		log.Fatal(err)
	}

	for _, id := range []string{"pg_orders", "pg_admin", "payroll"} {
		fmt.Println(id, rules.Check(policy.Caller{DagID: "etl"}, policy.Access{Kind: "connections:read", Name: id}))
	}
	// Output:
	// pg_orders <nil>
	// pg_admin forbidden by the policy
	// payroll the Dag "etl" lacks the grant {"connections:read": ["payroll"]}
}
