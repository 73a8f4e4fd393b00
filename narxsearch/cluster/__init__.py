"""Where do trials run? Starting or joining Ray, its workers, and the guard against calls out."""
