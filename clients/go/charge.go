package strathonauth

import (
	"context"
	"sync"
)

// chargeKey finds a charge in a request's context. It is private, so nothing that a caller sends can make one.
type chargeKey struct {
	verifier      *Verifier
	authorization string
}

// charge is what earlier guards have spent for one request.
type charge struct {
	mu   sync.Mutex
	cost int64
}

// verifyChargingOnce spends only the part of the cost that earlier guards have not charged. The returned context
// records the charge.
func (v *Verifier) verifyChargingOnce(ctx context.Context, authorization string, needs Requirements) (context.Context, *Identity, error) {
	key, cost := chargeKey{v, authorization}, *needs.Cost
	earlier, isCharged := ctx.Value(key).(*charge)
	if !isCharged {
		identity, err := v.Verify(ctx, authorization, needs)
		if err != nil {
			return ctx, nil, err
		}
		return context.WithValue(ctx, key, &charge{cost: cost}), identity, nil
	}

	if failure := checkCost(cost); failure != nil {
		return ctx, nil, failure
	}
	earlier.mu.Lock()
	defer earlier.mu.Unlock()
	extra := max(0, cost-earlier.cost)
	needs.Cost = &extra
	identity, err := v.verify(ctx, authorization, needs, extra > 0)
	if err == nil {
		earlier.cost += extra
	}
	return ctx, identity, err
}
