defmodule Caxton.Backoff do
  @moduledoc false
  # Exponential backoff with jitter, so that many who failed together do not try again together.

  @type limits :: {first :: non_neg_integer(), longest :: non_neg_integer()}

  @doc """
  Returns the milliseconds to wait after this many failures in a row.

  The ceiling starts at `first` and doubles up to `longest`. The delay lies between three quarters
  of the ceiling and all of it.
  """
  @spec delay(pos_integer(), limits()) :: non_neg_integer()
  def delay(failures, {first, longest}) do
    ceiling = min(first * 2 ** min(failures - 1, 40), longest)
    # A hash, so that the caller's own random state is left alone.
    ceiling - :erlang.phash2(make_ref(), min(div(ceiling, 4) + 1, 2 ** 32))
  end
end
